// The estimate of the payload and of the drives' friction.

import { byId, element, setText } from "./dom.js";
import { fixed, known, sentence } from "./units.js";

const NAMES = { mass_offset_: "mass × offset ", inertia_: "inertia ", friction_: "friction ", viscous_friction_: "viscous " };

function label(name) {
  const prefix = Object.keys(NAMES).find(start => name.startsWith(start));
  return sentence(prefix ? NAMES[prefix] + name.slice(prefix.length) : name);
}

export function showPayload({ link, parameters }) {
  const identified = Object.entries(parameters).filter(([, { sigma }]) => known(sigma));
  const hidden = Object.keys(parameters).length - identified.length;
  setText(byId("payload-link"), link);
  byId("payload").replaceChildren(...identified.map(([name, { value, sigma, unit }]) => {
    const decimals = Math.min(Math.max(-Math.floor(Math.log10(+sigma.toPrecision(1))), 0), 12);  // no more than are known
    const cells = [label(name), fixed(value, decimals), `± ${fixed(sigma, decimals)}`, unit.replaceAll("*", "·").replace("^2", "²")];
    return element("tr", {}, ...cells.map(text => element("td", {}, text)));
  }));
  setText(byId("payload-note"), !identified.length ? "Nothing is identified yet. Move the machine to get an estimate."
    : "For the whole link; ± is one standard deviation." + (hidden ? ` Not identifiable from the motion so far: ${hidden} more.` : ""));
}
