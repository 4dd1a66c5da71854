// Hold to run. A jog is repeated only while its button is held, and once it has ended it needs a fresh press.

import { report } from "./messages.js";

// The server wants one every 100 ms, so one may be late.
const REPEAT_MS = 40;
// A finger that only scrolls past a button is gone by then.
const TOUCH_DELAY_MS = 150;

export class Jog {
  #held = null;

  constructor(operator) {
    this.operator = operator;
    for (const type of ["blur", "pagehide"]) addEventListener(type, () => this.end());
    document.addEventListener("visibilitychange", () => this.end());
  }

  // `argumentsAt(share)` gives the command's arguments for now, at a share of the velocity: 1, or 0 at the end.
  async begin(owner, argumentsAt, delay = 0) {
    this.end();
    const { operator } = this, { connection, signal } = operator;
    const held = this.#held = { owner, argumentsAt, signal, end: () => held === this.#held && this.end() };
    signal.addEventListener("abort", held.end);
    owner.classList.add("held");
    if (delay) await new Promise(resolve => setTimeout(resolve, delay));
    if (held !== this.#held || !(await operator.takeForMotion()) || held !== this.#held) return held.end();
    const repeat = async () => {
      const reply = await connection.send("jog", argumentsAt(1));
      if (reply.ok || reply.error === "cancelled" || held !== this.#held) return;  // cancelled: the next one overtook it
      held.end();
      report(reply);
    };
    held.timer = setInterval(repeat, REPEAT_MS);
    repeat();
  }

  // With an owner, only that owner's jog is ended.
  end(owner) {
    const held = this.#held;
    if (!held || (owner && owner !== held.owner)) return;
    this.#held = null;
    clearInterval(held.timer);
    held.signal.removeEventListener("abort", held.end);
    held.owner.classList.remove("held");
    if (held.timer) this.operator.connection.send("jog", held.argumentsAt(0));
  }

  // Makes a button jog while a mouse, a finger or the Enter key holds it.
  connect(button, argumentsAt) {
    button.onpointerdown = event => {
      if (event.button || button.matches(":disabled")) return;
      if (button.hasPointerCapture(event.pointerId)) button.releasePointerCapture(event.pointerId);  // so that sliding off ends it
      this.begin(button, argumentsAt, event.pointerType === "touch" ? TOUCH_DELAY_MS : 0);
    };
    button.onkeydown = event => { if (event.key === "Enter" && !event.repeat) this.begin(button, argumentsAt); };
    button.oncontextmenu = event => event.preventDefault();  // a long touch would open a menu
    for (const type of ["pointerup", "pointercancel", "pointerleave", "keyup", "blur"]) {
      button.addEventListener(type, () => this.end(button));
    }
  }
}
