// The API is in SI. People read degrees and millimetres.

export const UNITS = {
  rad: { factor: 180 / Math.PI, symbol: "°", name: "deg", effort: "N·m" },
  m: { factor: 1000, symbol: " mm", name: "mm", effort: "N" },
};

// The API gives null for what is not known.
export const known = Number.isFinite;

export const fixed = (value, decimals) =>
  known(value) ? value.toFixed(decimals).replace(/^-(?=[0.]+$)/, "").replace("-", "−") : "–";

export const significant = (value, digits = 3) =>
  known(value) ? String(+value.toPrecision(digits)).replace("-", "−") : "–";

export const position = (value, unit, decimals = 2) =>
  known(value) ? fixed(value * UNITS[unit].factor, decimals) + UNITS[unit].symbol : "–";

export const sentence = text => text.charAt(0).toUpperCase() + text.slice(1);

// FOLLOWING_ERROR becomes "following error".
export const inWords = code => code.toLowerCase().replaceAll("_", " ");

// The smallest of 1, 2 and 5 times a power of ten that is at least `value`.
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find(step => step * power >= value * (1 - 1e-9));
}
