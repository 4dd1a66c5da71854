// Builds the page from the machine's description, and hands each state to its parts.

import { Connection } from "./connection.js";
import { Files } from "./files.js";
import { framesOf } from "./frames.js";
import { Gamepad } from "./gamepad.js";
import { Jog } from "./jog.js";
import { MovePanel } from "./move-panel.js";
import { Operator } from "./operator.js";
import { showPayload } from "./payload.js";
import { readout } from "./readout.js";
import { connectSimulator } from "./simulator.js";
import { Status } from "./status.js";
import { connectStops } from "./stops.js";
import { Trends } from "./trends.js";
import { View } from "./view.js";

// Numbers that change faster than this cannot be read.
const NUMBERS_MS = 100, ESTIMATE_MS = 1000;

function atMostEvery(milliseconds, action) {
  let last = -Infinity;
  return state => {
    if (performance.now() - last < milliseconds) return;
    last = performance.now();
    action(state);
  };
}

function build(machine) {
  const frames = framesOf(machine), jog = new Jog(operator), files = new Files(operator);
  const panel = new MovePanel(machine, frames, operator, jog), showOutput = readout(frames.at(-1));
  const view = new View(machine.geometry), trends = new Trends(machine);
  new Gamepad(operator, jog, panel);
  status.describe(machine);
  connectSimulator(machine, operator);
  connection.on("state", atMostEvery(NUMBERS_MS, state => { status.update(); panel.update(state); showOutput(state); files.update(state); }));
  connection.on("state", atMostEvery(ESTIMATE_MS, state => showPayload(state.estimate)));
  connection.on("state", state => view.update(state.time, state.frame, state.base_attitude));
  connection.on("state", state => trends.update(state));
}

const connection = new Connection(), operator = new Operator(connection), status = new Status(operator);
let described = null;
connectStops(operator);
connection.on("status", () => status.update());
connection.on("hello", () => {
  const description = JSON.stringify(connection.machine);
  if (described === null) build(connection.machine);
  else if (described !== description) location.reload();  // the server has been started again with another rig or port
  described = description;
});
connection.start();
