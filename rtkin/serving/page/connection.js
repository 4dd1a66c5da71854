// The WebSocket to the server: commands with their replies, states, and whether the states are up to date.

const token = new URLSearchParams(location.search).get("token") ?? "";
// In milliseconds. States come every 40 ms, so STALE is a dozen in a row, which a short hitch of Wi-Fi does not reach.
const STALE = 500, DEAD = 4000, RETRY = 1000;
// The share by which the server's clock is allowed to run slow against this one.
const DRIFT = 0.002;

export const address = (path, query = {}) => `/api/${path}?${new URLSearchParams({ ...query, token })}`;

const failure = message => ({ ok: false, error: "no_connection", message });

// Never throws: a failure is a reply like any other.
export async function request(path, query, options) {
  try {
    return await (await fetch(address(path, query), options)).json();
  } catch {
    return failure("the server did not answer");
  }
}

// Events: "hello", "state", and "status" when `status` changes.
export class Connection extends EventTarget {
  status = "connecting";  // then "live", "stale", "lost" or "refused"
  machine = null;
  state = null;
  client = null;
  #socket = null;
  #waiting = new Map();
  #lastId = 0;
  #heardAt = 0;
  #clockOffset = Infinity;

  start() {
    this.#open();
    setInterval(() => this.#checkAge(), 100);
  }

  on(type, listener) {
    this.addEventListener(type, () => listener(this.state));
  }

  get isOpen() {
    return this.#socket?.readyState === WebSocket.OPEN;
  }

  // How old the last state is, in milliseconds. A state that was held up on the way counts as old too.
  get age() {
    return this.state ? performance.now() - this.#clockOffset - 1000 * this.state.time : Infinity;
  }

  // Resolves to the reply. Nothing is kept for later: without a connection, the command fails at once.
  send(command, args = {}) {
    if (!this.isOpen) return Promise.resolve(failure("there is no connection to the server"));
    const id = ++this.#lastId;
    this.#socket.send(JSON.stringify({ command, id, ...args }));
    return new Promise(resolve => this.#waiting.set(id, resolve));
  }

  #open() {
    const scheme = location.protocol === "https:" ? "wss" : "ws";
    this.#socket = new WebSocket(`${scheme}://${location.host}${address("ws", { client: "page" })}`);
    this.#socket.onmessage = event => this.#receive(JSON.parse(event.data));
    this.#socket.onclose = () => this.#drop();
    this.#heardAt = performance.now();
    this.#clockOffset = Infinity;
  }

  #receive(message) {
    const now = performance.now();
    if (message.type === "hello") {
      [this.client, this.machine, this.state] = [message.client, message.machine, null];
      this.dispatchEvent(new Event("hello"));
    } else if (message.type === "reply") {
      this.#waiting.get(message.id)?.(message);
      this.#waiting.delete(message.id);
    } else if (message.type === "state") {
      const elapsed = 1000 * (message.time - (this.state?.time ?? Infinity));  // negative after the port is opened again
      this.#clockOffset = Math.min(elapsed < 0 ? Infinity : this.#clockOffset + DRIFT * elapsed, now - 1000 * message.time);
      this.state = message;
      this.#setStatus(this.age > STALE ? "stale" : "live");
      this.dispatchEvent(new Event("state"));
    }
    this.#heardAt = now;
  }

  #checkAge() {
    if (this.#socket && performance.now() - this.#heardAt > DEAD) this.#drop();
    else if (this.status === "live" && this.age > STALE) this.#setStatus("stale");
  }

  async #drop() {
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.#socket = this.client = null;
    this.#setStatus("lost");
    for (const resolve of this.#waiting.values()) resolve(failure("the connection was lost before the reply came"));
    this.#waiting.clear();
    // A WebSocket does not say why it was refused, so ask over HTTP.
    const reply = await request("machine", {}, { signal: AbortSignal.timeout(DEAD) });
    if (reply.error === "unauthorized") this.#setStatus("refused");
    else setTimeout(() => this.#open(), RETRY);
  }

  #setStatus(status) {
    if (status === this.status) return;
    this.status = status;
    this.dispatchEvent(new Event("status"));
  }
}
