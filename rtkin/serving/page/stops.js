// The stop buttons and keys. They work before the first state has come, and whoever has control.

import { byId } from "./dom.js";

export function connectStops(operator) {
  for (const [id, command] of [["stop", "stop"], ["emergency-stop", "emergency_stop"]]) {
    byId(id).onpointerdown = () => operator.stop(command);  // sooner than a click, and also for a second finger
    byId(id).onclick = event => event.detail || operator.stop(command);  // from the keyboard or a screen reader
  }
  const onKey = event => {
    if (event.key !== "Escape" && event.key !== " ") return;
    event.preventDefault();  // or the space bar would also press the button that has the focus
    if (event.type === "keydown" && !event.repeat) {
      operator.stop(event.key === " " && event.target === byId("emergency-stop") ? "emergency_stop" : "stop");
    }
  };
  addEventListener("keydown", onKey, true);
  addEventListener("keyup", onKey, true);
}
