// The server's state: the job, the list of repairs, the output and the result. The page keeps no
// copy of its own, and asks again after every change.

import { coalesced, json } from "./api.js";
import { showError } from "./dom.js";

const POLL_MS = 250;

export class State extends EventTarget {
  now = null;
  #changes = {}; // chosen here, and not yet sent
  #timer;

  constructor(marks) {
    super();
    marks.addEventListener("saved", () => this.refresh().catch(showError));
  }

  choose(changes) {
    Object.assign(this.#changes, changes);
    return this.refresh();
  }

  refresh = coalesced(async () => {
    const changes = this.#changes;
    this.#changes = {};
    if (Object.keys(changes).length) await json("PATCH", "state", { changes });
    const now = await json("GET", "state");
    // An answer from before the latest choice would put that choice back.
    if (!Object.keys(this.#changes).length) this.#become(now, "change");
  });

  #become(now, what) {
    this.now = now;
    this.dispatchEvent(new Event(what));
    clearTimeout(this.#timer);
    if (now.job.state === "running") this.#timer = setTimeout(() => this.#poll().catch(showError), POLL_MS);
  }

  async #poll() {
    const job = await json("GET", "job");
    if (job.state !== "running") await this.refresh();
    else if (this.now.job.state === "running") this.#become({ ...this.now, job }, "progress");
  }
}
