// Faults, disturbances and payloads for the simulated machine. Events are written as in a scenario file.

import { byId, element, numberIn } from "./dom.js";
import { log, onSubmit } from "./messages.js";

// Those that take an argument concern one drive.
const EVENTS = {
  "Trip the drive (overload)": ({ name }) => ({ type: "trip", drive: name, duration: "0.1 s" }),
  "Push the joint for 1 s": ({ name, effort_limit, effort_unit }) =>
    ({ type: "push", drive: name, effort: `${0.4 * (effort_limit ?? 1)} ${effort_unit}`, duration: "1 s" }),
  "Jam the joint": ({ name }) => ({ type: "jam", drive: name }),
  "Freeze the encoder": ({ name }) => ({ type: "freeze_encoder", drive: name }),
  "Make the encoder jump by 20°": ({ name }) => ({ type: "jump_encoder", drive: name, by: "20 deg" }),
  "Heat the motor to 160 °C": ({ name }) => ({ type: "heat", drive: name, to: "160 degC" }),
  "Corrupt 5% of the frames": () => ({ type: "corrupt", probability: 0.05 }),
  "Unplug the cable for 1 s": () => ({ type: "unplug", duration: "1 s" }),
  "Drop the supply for 0.2 s": () => ({ type: "sag", to: 0.3, duration: "0.2 s" }),
  "Sway the base by 5°": () => ({ type: "sway", amplitude: ["5 deg", "5 deg", "5 deg"], frequency: ["0.5 Hz", "0.37 Hz", "0.23 Hz"] }),
};

const fill = (id, names) => byId(id).replaceChildren(...names.map(name => element("option", { value: name }, name)));

export function connectSimulator({ can, drives, links, payload_link }, operator) {
  byId("simulator").hidden = !can.simulate;
  if (!can.simulate) return;
  fill("event", Object.keys(EVENTS));
  fill("event-drive", drives.map(drive => drive.name));
  fill("payload-on", links);
  byId("payload-on").value = payload_link;
  byId("event").onchange = () => { byId("event-drive").disabled = !EVENTS[byId("event").value].length; };
  const inject = async (event, text) => { if (await operator.command("inject", { event })) log(`Simulator: ${text}`); };

  onSubmit(byId("inject"), () => {
    const label = byId("event").value, event = EVENTS[label](drives[byId("event-drive").selectedIndex]);
    return inject(event, event.drive ? `${label}, drive ${event.drive}` : label);
  });
  onSubmit(byId("add-payload"), () => {
    const link = byId("payload-on").value, mass = `${numberIn(byId("payload-mass"))} kg`;
    const com = [..."xyz"].map(axis => `${numberIn(byId(`payload-${axis}`))} mm`);
    return inject({ type: "payload", link, mass, com }, `A payload of ${mass} on ${link}`);
  });
  byId("clear").onclick = async () => { if (await operator.command("clear")) log("Simulator: Every event has been ended"); };
}
