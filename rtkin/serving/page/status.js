// The header and the banners: what the machine does, who has control, faults, and the state of the connection.

import { byId, element, numberIn, setProperty, setText } from "./dom.js";
import { log, onSubmit } from "./messages.js";
import { UNITS, fixed, inWords, sentence, significant } from "./units.js";

const CONFIRM_MS = 4000;
const STOP_ACTIONS = { hold: "holds", brake: "brakes", release: "switches off" };
const NO_FEEDBACK = ["LINK_LOST", "FEEDBACK_STALE"];
const ACTIVITIES = { move: "Moving", rate: "Jogging", stream: "Following", approach: "Moving to start", play: "Playing", aim: "Pointing" };
const LIMITS = {
  position: "At a position limit", speed: "Limited by speed", acceleration: "Limited by acceleration",
  margin: "Near a singularity", torque: "Limited by torque", workspace: "The target is out of reach",
  stale_attitude: "The base's attitude is out of date",
};
const CONNECTION = {
  live: ["", ""],
  connecting: ["Connecting", "Waiting for the server."],
  stale: ["No live data", "The values below are old. The machine may still be moving."],
  lost: ["Connection lost", "The values below are old. A jog has ended, but a move or a motion file goes on. Trying again."],
  refused: ["Connection lost", "The server no longer accepts this page's token. Open the address that it printed."],
};

function phaseOf({ phase, fault, activity }) {
  if (fault) return [fault.code === "EMERGENCY_STOP" ? "Emergency stop" : "Fault", "fail"];
  if (phase === "enabled") return [ACTIVITIES[activity] ?? "Holding", "pass"];
  return phase === "stopping" ? ["Stopping", "unknown"] : ["Drives off", "ground"];
}

export class Status {
  #logged = {};
  #confirming = null;

  constructor(operator) {
    this.operator = operator;
    byId("enable").onclick = () => operator.command("enable");
    byId("disable").onclick = event => this.#disable(event);
    byId("take").onclick = () => operator.command("take");
    byId("release").onclick = () => operator.command("release");
  }

  describe(machine) {
    const { name, can, drives } = machine;
    this.rate = machine.rate;
    document.title = `${name} · rtkin`;
    setText(byId("name"), name);
    Object.assign(byId("port"), { textContent: can.simulate ? "Simulator" : "Real machine", className: can.simulate ? "c0" : "real" });
    setText(byId("stop-action"), `${STOP_ACTIONS[machine.stop_action]} and latches`);
    const inputs = drives.map(drive => element("input", { autocomplete: "off", ariaLabel: `The position of ${drive.name}` }));
    byId("true-positions").replaceChildren(...drives.map((drive, i) => element("label", {}, `${drive.name}, ${UNITS[drive.unit].name}`, inputs[i])));
    onSubmit(byId("fault"), async () => {
      const given = byId("lost-position").open && inputs.some(input => input.value.trim());
      const args = given ? { at: inputs.map((input, i) => numberIn(input) / UNITS[drives[i].unit].factor) } : {};
      const code = this.operator.connection.state?.fault?.code, recovered = await this.operator.command("recover", args);
      if (recovered) byId("fault").reset();  // these positions must not be used for a later fault
      byId("lost-position").open = !recovered && (given || code === "FEEDBACK_IMPLAUSIBLE");
    });
  }

  update() {
    const { connection: { status, state }, hasControl, whyNotCommand, whyNotMove } = this.operator;
    const live = status === "live", [problem, advice] = CONNECTION[status];
    const [phase, colour] = live ? phaseOf(state) : [problem, "fail"];
    setProperty(document.body, "className", !live ? "not-live" : NO_FEEDBACK.includes(state.fault?.code) ? "live no-feedback" : "live");
    setText(byId("phase"), phase);
    setProperty(byId("phase"), "className", colour);
    setProperty(byId("connection"), "hidden", live);
    setText(byId("connection-problem"), problem);
    setText(byId("connection-advice"), advice);
    this.#logChange("connection", live ? "Connected" : problem);

    for (const fieldset of document.querySelectorAll(".moves")) setProperty(fieldset, "disabled", Boolean(whyNotMove));
    for (const id of ["enable", "disable", "take", "release", "recover"]) setProperty(byId(id), "disabled", Boolean(whyNotCommand));
    setText(byId("why-not"), whyNotMove);
    if (!state) return;

    const { control, fault, timing } = state, off = state.phase === "disabled";
    const holder = hasControl ? "You have control" : control ? `${control.name} (client ${control.id}) has control` : "Nobody has control";
    setText(byId("holder"), live ? holder : "");
    if (live) this.#logChange("holder", holder);
    for (const [id, shown] of Object.entries({ enable: off, disable: !off, take: !hasControl, release: hasControl, fault })) {
      setProperty(byId(id), "hidden", !shown);
    }
    const title = fault ? sentence(inWords(fault.code)) : "";
    setText(byId("fault-title"), title);
    setText(byId("fault-message"), fault ? sentence(fault.message) : "");
    setText(byId("fault-remedy"), sentence(fault?.remedy ?? ""));
    this.#logChange("fault", fault ? `${title}: ${fault.message}` : off ? "The drives are off" : "The drives are enabled");
    setText(byId("limiting"), LIMITS[state.limiting] ?? "");
    setText(byId("margin"), `Singularity margin ${fixed(state.margin, 2)}`);
    setText(byId("timing"), `${significant(this.rate, 4)} Hz loop. 99% of ticks start within ${significant(1e6 * timing.lateness_p99, 2)} µs. ` +
      `${timing.missed.toLocaleString("en")} of ${timing.ticks.toLocaleString("en")} missed.`);
    setText(byId("notes"), state.notes.map(sentence).join("\n"));
  }

  #logChange(topic, text) {
    if (this.#logged[topic] !== text) log(text);
    this.#logged[topic] = text;
  }

  // Switching off can drop a load, so it takes a second click. A dialog would cover the stop.
  #disable(event) {
    if (event.detail > 1) return;  // a double click is no confirmation
    const button = byId("disable"), confirmed = this.#confirming !== null;
    const reset = () => { this.#confirming = null; button.className = ""; setText(button, "Disable"); };
    clearTimeout(this.#confirming);
    if (confirmed) {
      reset();
      this.operator.command("disable");
    } else {
      this.#confirming = setTimeout(reset, CONFIRM_MS);
      button.className = "warning";
      setText(button, "Load can fall. Disable?");
    }
  }
}
