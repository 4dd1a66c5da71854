// Small helpers for the document. Text always goes in as text, never as markup.

export const byId = id => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

// These two change the node only if they must, so that a steady state costs no layout.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setProperty(node, name, value) {
  if (node[name] !== value) node[name] = value;
}

// A row of buttons of which one is chosen. `choices` are [label, value] pairs.
export function chooser(box, choices, onChoose, first = 0) {
  const buttons = choices.map(([label], index) => element("button", { type: "button", onclick: () => choose(index) }, label));
  function choose(index) {
    buttons.forEach((button, i) => { button.ariaPressed = i === index; });
    onChoose(choices[index][1]);
  }
  box.replaceChildren(...buttons);
  box.hidden = choices.length < 2;
  choose(first);
}

// The number in a text field, with a point or a comma. Anything else is an error that names the field.
export function numberIn(input) {
  const text = input.value.trim().replace("−", "-").replace(",", ".");
  if (/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text) && Number.isFinite(+text)) return +text;
  throw new Error(`${input.ariaLabel} must be a number, not "${input.value}"`);
}
