// A row for each coordinate: its value, its place within the limits, the jog buttons and a target.

import { byId, chooser, element, numberIn, setProperty, setText } from "./dom.js";
import { onSubmit } from "./messages.js";
import { UNITS, known, position, significant } from "./units.js";

// Shares of the full speed. The page starts with a slow one.
const SPEEDS = [0.001, 0.01, 0.03, 0.1, 0.3, 1], FIRST_SPEED = 2;

export class MovePanel {
  frame = null;
  #speed = SPEEDS[FIRST_SPEED];
  #rows = [];

  constructor(machine, frames, operator, jog) {
    Object.assign(this, { operator, jog });
    chooser(byId("frames"), frames.map(frame => [frame.label, frame]), frame => this.#show(frame));
    chooser(byId("speeds"), SPEEDS.map(share => [`${100 * share}%`, share]), share => this.#setSpeed(share), FIRST_SPEED);
    onSubmit(byId("move"), () => this.#goTo());
    byId("home").onclick = () => operator.move({ drives: machine.drives.map(drive => drive.home), pace: this.#speed });
  }

  // `shares` run from -1 to 1, for each axis of the frame.
  jogArguments(frame, shares) {
    const rates = frame.axes.map((axis, i) => (shares[i] ?? 0) * this.#speed * axis.speed);
    return frame.jog(rates, this.operator.connection.state ?? {});
  }

  update(state) {
    const values = this.frame.read(state);
    this.#rows.forEach(({ axis, value, marker }, i) => {
      setText(value, position(values[i], axis.unit));
      const share = (values[i] - axis.min_position) / (axis.max_position - axis.min_position);
      if (marker && known(values[i])) setProperty(marker.style, "left", `${Math.round(100 * Math.min(Math.max(share, 0), 1))}%`);
    });
  }

  #setSpeed(share) {
    this.jog.end();
    this.#speed = share;
    const speeds = this.frame.axes.map(({ speed, unit }) => `${significant(share * speed * UNITS[unit].factor, 2)}${UNITS[unit].symbol}/s`);
    setText(byId("jog-speed"), `Jog speed: ${[...new Set(speeds)].join(", ")}`);
  }

  #show(frame) {
    this.frame = frame;
    this.#setSpeed(this.#speed);
    this.#rows = frame.axes.map((axis, index) => this.#row(axis, index));
    byId("axes").replaceChildren(...this.#rows.map(row => row.node));
  }

  #row(axis, index) {
    const { frame } = this, { name, unit, min_position: low, max_position: high } = axis;
    const [minus, plus] = [[-1, "−", "down"], [1, "+", "up"]].map(([sign, symbol, word]) => {
      const button = element("button", { type: "button", className: `jog ${word}`, ariaLabel: `Hold to jog ${name} ${word}` }, symbol);
      this.jog.connect(button, share => this.jogArguments(frame, frame.axes.map((_, i) => (i === index ? sign * share : 0))));
      return button;
    });
    const input = element("input", { placeholder: UNITS[unit].name, ariaLabel: `The target of ${name}`, autocomplete: "off" });
    const value = element("output", { ariaLive: "off" }), marker = known(low) && known(high) ? element("i") : null;
    const end = limit => element("small", {}, significant(limit * UNITS[unit].factor, 4));
    const range = element("div", { className: "range" }, ...(marker ? [end(low), element("div", {}, marker), end(high)] : []));
    const label = element("b", { title: name }, name);
    const node = element("div", { className: `axis ${axis.colour ?? "ground"}` }, label, value, range, minus, plus, input);
    return { axis, node, value, marker, input };
  }

  // An empty field keeps its coordinate as it is.
  #goTo() {
    const { frame, operator } = this, present = (frame.keep ?? frame.read)(operator.connection.state);
    if (!this.#rows.some(({ input }) => input.value.trim())) throw new Error("enter a target for at least one axis");
    const values = this.#rows.map(({ axis, input }, i) => (input.value.trim() ? numberIn(input) / UNITS[axis.unit].factor : present[i]));
    if (!values.every(known)) throw new Error("the present position is not known, so enter every target");
    this.jog.end();
    return operator.move({ ...frame.move(values), pace: this.#speed });
  }
}
