// What this page may do now, taking control for the user's actions, and the stops.

import { request } from "./connection.js";
import { byId } from "./dom.js";
import { report } from "./messages.js";

// In milliseconds. The server frees the control after 2 s without a message.
const PING = 500;
// A stop that the WebSocket has not confirmed by then is sent over HTTP too, and later reported as not confirmed.
const STOP_AGAIN = 150, STOP_UNCONFIRMED = 1500;

export class Operator {
  #interruption = new AbortController();
  #stops = null;
  #pingedAt = 0;

  constructor(connection) {
    this.connection = connection;
    connection.on("status", () => this.#interrupt());
    connection.on("state", state => {
      if (state.stops !== this.#stops) this.#interrupt();
      this.#stops = state.stops;
      if (this.hasControl && performance.now() - this.#pingedAt > PING) {  // not on a timer, which a hidden tab slows
        this.#pingedAt = performance.now();
        connection.send("ping");
      }
    });
  }

  // Aborted by the next stop or fault, and when the data goes stale. Nothing that began before may then go on.
  get signal() {
    return this.#interruption.signal;
  }

  get hasControl() {
    const { state, client } = this.connection;
    return Boolean(state?.control) && state.control.id === client;
  }

  // Why this page cannot command the machine, or "".
  get whyNotCommand() {
    const { status, state } = this.connection;
    if (status !== "live") return "There is no live data.";
    return state.control && !this.hasControl ? "Another client has control. Stop frees it." : "";
  }

  get whyNotMove() {
    if (this.whyNotCommand) return this.whyNotCommand;
    const { fault, phase } = this.connection.state;
    return fault ? "Recover from the fault first." : phase === "enabled" ? "" : "Enable the drives first.";
  }

  // For a fresh action of the user. Resolves to whether its motion may be sent now.
  async takeForMotion() {
    const { signal } = this;
    if (this.whyNotMove) return report({ ok: false, message: this.whyNotMove });
    if (!report(await this.connection.send("take"))) return false;
    return !signal.aborted || report({ ok: false, message: "the command was not sent, because of a stop or stale data" });
  }

  async move(target) {
    if (await this.takeForMotion()) await this.command("move", target);
  }

  // Resolves to whether the server accepted it. A refusal is shown.
  async command(name, args) {
    return report(await this.connection.send(name, args));
  }

  // "stop" or "emergency_stop".
  async stop(command) {
    const { connection } = this, warning = byId("stop-unconfirmed");
    this.#interrupt();
    let confirmed = false;
    const note = reply => { if (reply.ok) confirmed = warning.hidden = true; };
    const overHttp = () => confirmed || request(command, {}, { method: "POST", keepalive: true }).then(note);
    connection.send(command).then(note);
    connection.status === "live" ? setTimeout(overHttp, STOP_AGAIN) : overHttp();
    setTimeout(() => { if (!confirmed) warning.hidden = false; }, STOP_UNCONFIRMED);
  }

  #interrupt() {
    const ended = this.#interruption;
    this.#interruption = new AbortController();
    ended.abort();
  }
}
