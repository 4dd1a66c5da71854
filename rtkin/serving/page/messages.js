// Refusals, which are shown for a while, and the log of events.

import { byId, element, setText } from "./dom.js";
import { sentence } from "./units.js";

const SHOWN_MS = 8000, LOG_LENGTH = 100;
let timer;

export function log(text) {
  const list = byId("log"), time = new Date().toLocaleTimeString("en-GB");
  list.prepend(element("li", {}, element("time", {}, time), " ", text));
  list.children[LOG_LENGTH]?.remove();
}

// Shows the message of a reply that is not ok. Returns whether it is ok.
export function report(reply) {
  if (reply.ok) return true;
  const box = byId("refusal");
  setText(box, sentence(reply.message));
  log(sentence(reply.message));
  box.hidden = false;
  clearTimeout(timer);
  timer = setTimeout(() => { box.hidden = true; }, SHOWN_MS);
  return false;
}

// Handles a form without leaving the page. An error, such as a field that is no number, is shown.
export function onSubmit(form, action) {
  form.onsubmit = async event => {
    event.preventDefault();
    byId("refusal").hidden = true;
    try {
      await action();
    } catch (error) {
      report({ ok: false, message: error.message });
    }
  };
}
