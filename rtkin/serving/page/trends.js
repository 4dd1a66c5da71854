// The rolling plots of error, torque by cause and heat, and the states that they keep.

import { byId, chooser, setText } from "./dom.js";
import { Plot } from "./plot.js";
import { UNITS, known, significant } from "./units.js";

const SPANS = [10, 60];
// A plot is drawn again when it has moved by about this share of its width.
const REDRAW_SHARE = 1 / 90;
// Lines are not joined across a longer gap between states, in seconds.
const GAP = 0.5;
const CAUSES = { inertia: "c0", velocity: "c3", gravity: "c2", external: "c5", friction: "c1", unexplained: "c4" };

export class Trends {
  #states = [];
  #paused = null;
  #drawnAt = -Infinity;

  constructor({ drives }) {
    this.drives = drives.map((drive, index) => ({ ...drive, index, colour: `c${index}` }));
    this.errorPlots = Object.keys(UNITS).flatMap(unit => this.#errorPlot(unit));
    const series = this.drives.map(({ name, colour, index }) => ({ label: name, colour, value: state => scaled(state.heat[index], 100) }));
    this.heatPlot = new Plot(byId("heat-plot"), { unit: "%", series, limits: [{ label: "limit", value: 100 }], least: 5, positive: true });
    chooser(byId("torque-drives"), this.drives.map(drive => [drive.name, drive]), drive => this.#showTorque(drive));
    chooser(byId("spans"), SPANS.map(seconds => [`${seconds} s`, seconds]), seconds => { this.seconds = seconds; this.#draw(); });
    byId("pause").onclick = () => {
      this.#paused = this.#paused ? null : [...this.#states];
      byId("pause").ariaPressed = Boolean(this.#paused);
      setText(byId("pause"), this.#paused ? "Plots paused" : "Pause");
    };
    for (const type of ["resize", "scroll"]) addEventListener(type, () => { if (this.#paused) this.#draw(); });
  }

  update({ time, error, error_peak, torque, torque_by_cause, heat, temperature }) {
    const last = this.#states.at(-1)?.time;
    if (time < last) this.#states = [];  // the port has been opened again
    if (time === last) return;
    this.#states.push({ time, error, error_peak, torque, torque_by_cause, heat, temperature, afterGap: time - last > GAP });
    while (this.#states[0].time < time - SPANS.at(-1)) this.#states.shift();
    // By this computer's clock, from the end of the last drawing, so that a slow one draws less and does not fall behind.
    if (this.#paused || document.hidden || performance.now() - this.#drawnAt < 1000 * REDRAW_SHARE * this.seconds) return;
    this.#draw();
    this.#drawnAt = performance.now();
  }

  #errorPlot(unit) {
    const drives = this.drives.filter(drive => drive.unit === unit), { factor, name } = UNITS[unit];
    if (!drives.length) return [];
    const limit = factor * Math.min(...drives.map(drive => drive.max_following_error));
    const series = drives.map(({ name: label, colour, index }) => ({ label, colour, value: state => scaled(state.error[index], factor) }));
    const plot = new Plot(byId("error-plot"), { unit: name, series, limits: [{ label: "fault", value: limit }], least: limit / 250 });
    return [{ plot, drives, unit, limit }];
  }

  #showTorque(drive) {
    const { index, effort_limit: limit } = this.torqueDrive = drive;
    const series = [
      ...Object.entries(CAUSES).map(([label, colour]) => ({ label, colour, value: state => state.torque_by_cause[label][index] })),
      { label: "total", colour: "ink", width: 1.8, value: state => state.torque[index] },
    ];
    byId("torque-plot").replaceChildren();
    setText(byId("torque-title"), drive.unit === "m" ? "Force by cause" : "Torque by cause");
    const least = known(limit) ? limit / 100 : 1e-3;
    this.torquePlot = new Plot(byId("torque-plot"), { unit: UNITS[drive.unit].effort, series, limits: [{ label: "limit", value: limit }], least });
    this.#draw();
  }

  #draw() {
    const all = this.#paused ?? this.#states, states = all.filter(state => state.time >= all.at(-1).time - this.seconds);
    if (!states.length) return;
    for (const plot of [...this.errorPlots.map(each => each.plot), this.torquePlot, this.heatPlot]) plot.draw(states, this.seconds);
    const peak = (field, drives) => {
      const sizes = states.flatMap(state => drives.map(({ index }) => state[field][index])).filter(known).map(Math.abs);
      return sizes.length ? Math.max(...sizes) : null;
    };
    setText(byId("error-note"), this.errorPlots.map(({ drives, unit, limit }) => {
      const { factor, symbol } = UNITS[unit], largest = peak("error_peak", drives);
      return largest === null ? "Not measured" : `Peak ${significant(factor * largest, 2)}${symbol}, fault at ${significant(limit)}${symbol}`;
    }).join(". "));
    const { effort_limit: limit, unit } = this.torqueDrive, largest = peak("torque", [this.torqueDrive]), { effort } = UNITS[unit];
    setText(byId("torque-note"), largest === null ? "This drive does not report it"
      : `Up to ${significant(largest, 2)} ${effort}` + (known(limit) ? `, limit ${significant(limit)} ${effort}` : ""));
    const temperatures = states.at(-1).temperature.filter(known);
    setText(byId("heat-note"), "Of the allowed temperature rise" + (temperatures.length ? `. Hottest: ${Math.max(...temperatures).toFixed(0)} °C` : ""));
  }
}

const scaled = (value, factor) => (known(value) ? value * factor : null);
