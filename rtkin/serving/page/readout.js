// The output's coordinates, in a corner of the picture.

import { byId, element, setText } from "./dom.js";
import { position } from "./units.js";

// Returns the function that shows a state.
export function readout({ axes, read }) {
  const cells = axes.map(() => element("dd"));
  byId("readout").replaceChildren(...axes.flatMap(({ name }, i) => [element("dt", {}, name), cells[i]]));
  return state => {
    const values = read(state);
    cells.forEach((cell, i) => setText(cell, position(values[i], axes[i].unit)));
  };
}
