// A gamepad with the standard layout: hold a shoulder button and move the sticks. B stops.

import { byId, setText } from "./dom.js";

const POLL_MS = 30;
// Worn sticks rest up to about 0.1 off their centre.
const DEAD_ZONE = 0.15;
const BUTTONS = { stop: 1, run: [4, 5], up: 12, down: 13, left: 14, right: 15 };
const CONTROLS = ["left stick ↔", "left stick ↕", "right stick ↔", "right stick ↕", "pad ↔", "pad ↕"];

// Squared outside the dead zone, for fine control near the centre.
const shaped = (value = 0) => Math.sign(value) * Math.min(Math.max(Math.abs(value) - DEAD_ZONE, 0) / (1 - DEAD_ZONE), 1) ** 2 || 0;

// From -1 to 1 for each of CONTROLS. Right and up are positive.
function deflections(pad) {
  const pressed = name => Number(pad.buttons[BUTTONS[name]]?.pressed ?? 0), [leftX, leftY, rightX, rightY] = pad.axes;
  return [...[leftX, -leftY, rightX, -rightY].map(shaped), pressed("right") - pressed("left"), pressed("up") - pressed("down")];
}

export class Gamepad {
  #timer = null;
  #index = null;
  #stopWasPressed = false;
  #ready = false;  // the run button has been seen released, so its next press is a fresh one
  #deflections = [];

  constructor(operator, jog, panel) {
    Object.assign(this, { operator, jog, panel, note: byId("gamepad") });
    addEventListener("gamepadconnected", () => this.#poll());
    addEventListener("gamepaddisconnected", () => this.#poll());
    this.#poll();
  }

  #poll() {
    const pads = [...navigator.getGamepads?.() ?? []].filter(pad => pad?.connected);
    const stop = pads.some(pad => pad.buttons[BUTTONS.stop]?.pressed);
    if (stop && !this.#stopWasPressed) this.operator.stop("stop");
    this.#stopWasPressed = stop;

    const pad = pads.find(({ mapping }) => mapping === "standard");
    if (pad?.index !== this.#index) {
      this.jog.end(this.note);
      [this.#index, this.#ready] = [pad?.index, false];
    }
    const absent = pads.length ? "This gamepad has no standard layout, so it cannot jog." : "To use a gamepad, press one of its buttons.";
    setText(this.note, pad ? this.#follow(pad, stop) : absent);
    clearTimeout(this.#timer);
    if (pads.length) this.#timer = setTimeout(() => this.#poll(), POLL_MS);
  }

  // Returns the text to show.
  #follow(pad, stop) {
    const { frame } = this.panel, running = BUTTONS.run.some(index => pad.buttons[index]?.pressed);
    this.#deflections = deflections(pad).slice(0, frame.axes.length);
    if (!running) {
      this.jog.end(this.note);
      this.#ready = true;
    } else if (stop || !document.hasFocus() || this.operator.whyNotMove) {
      this.jog.end(this.note);
      this.#ready = false;
    } else if (this.#ready && this.#deflections.some(Boolean)) {
      return "Centre the sticks to begin.";
    } else if (this.#ready) {
      this.#ready = false;
      this.jog.begin(this.note, share => this.panel.jogArguments(frame, this.#deflections.map(value => share * value)));
    }
    return `Gamepad: hold LB or RB to run. B stops. ${frame.axes.map(({ name }, i) => `${name}: ${CONTROLS[i]}`).join(", ")}.`;
  }
}
