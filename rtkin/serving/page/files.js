// Playing a motion file, and making and downloading recordings.

import { address, request } from "./connection.js";
import { byId, element, setProperty, setText } from "./dom.js";
import { log, onSubmit, report } from "./messages.js";
import { fixed, significant } from "./units.js";

// The server finishes a recording in the background, so the list is read again until it has.
const LIST_AGAIN_MS = 500;

export class Files {
  #recording;
  #listTimer = null;
  #checking = false;

  constructor(operator) {
    this.operator = operator;
    onSubmit(byId("play"), () => this.#play());
    byId("record").onclick = () => operator.command("record", { on: !this.#recording });
    operator.connection.on("hello", () => { this.#recording = undefined; });
  }

  update({ recording, activity, motion_time }) {
    const progress = { approach: "Moving to the start of the motion.", play: `Playing, at ${fixed(motion_time, 1)} s.` }[activity];
    setText(byId("play-note"), this.#checking ? "Checking the motion against the limits." : progress ?? "");
    if (recording === this.#recording) return;
    this.#recording = recording;
    setText(byId("record"), recording ? "Finish recording" : "Record");
    setProperty(byId("recording"), "hidden", !recording);
    this.#list();
  }

  async #play() {
    const { operator } = this, [file] = byId("motion-file").files;
    if (!file) throw new Error("choose a motion file first");
    if (this.#checking || !(await operator.takeForMotion())) return;
    const query = { name: file.name, slow: byId("slow").value, socket: operator.connection.client };
    this.#checking = true;
    const reply = await request("play", query, { method: "POST", body: file });
    this.#checking = false;
    if (!report(reply)) return;
    log(`Playing ${file.name}, which takes ${significant(reply.duration)} s`);
    for (const note of reply.notes) report({ ok: false, message: `${file.name}: ${note}` });
  }

  async #list() {
    const { recordings = [] } = await request("recordings");
    byId("recordings").replaceChildren(...recordings.filter(each => each.finished).reverse().map(({ name, bytes }) => {
      const link = element("a", { href: address(`recordings/${encodeURIComponent(name)}`), download: name }, name);
      return element("li", {}, link, ` ${significant(bytes / 1e6, 2)} MB`);
    }));
    clearTimeout(this.#listTimer);
    if (recordings.some(each => !each.finished && each.name !== this.#recording)) {
      this.#listTimer = setTimeout(() => this.#list(), LIST_AGAIN_MS);
    }
  }
}
