// The server's state: the job, the list of repairs, the output and the result. The page keeps no
// copy of its own, and asks again after every change, and until it has an answer.

import { coalesced, json, Unanswered } from "./api.js";
import { showError } from "./dom.js";

const POLL_MS = 250;
const RETRY_MS = 1000;
const PATIENCE_MS = 5000; // for the job's progress, which the server has at hand

export class State extends EventTarget {
  now = null;
  surprises = 0; // how often the marks or the settings turned out to have been changed elsewhere
  #changes = {}; // chosen here, and not yet sent
  #options; // as this tab has them
  #setAside = {};
  #marks;
  #timer;

  constructor(marks) {
    super();
    this.#marks = marks;
    const refresh = () => this.refresh().catch(showError);
    marks.addEventListener("saved", refresh);
    addEventListener("focus", refresh);
  }

  choose(changes) {
    Object.assign(this.#changes, changes);
    return this.refresh();
  }

  // Remembers a setting that is being switched off.
  setAside(settings) {
    Object.assign(this.#setAside, settings);
    return this.choose({ unused: this.unused });
  }

  get unused() {
    return { ...this.now?.unused, ...this.#setAside };
  }

  refresh = coalesced(async () => {
    const changes = this.#changes;
    this.#changes = {};
    try {
      if (Object.keys(changes).length) await json("PATCH", "state", { changes });
      this.#options = changes.options ?? this.#options;
      const now = await this.#ask();
      // An answer from before the latest choice would put that choice back.
      if (Object.keys(this.#changes).length) return;
      this.surprises += JSON.stringify(now.options) !== JSON.stringify(this.#options ?? now.options);
      this.#options = now.options;
      this.#become(now, "change");
    } catch (error) {
      if (error instanceof Unanswered) {
        this.#changes = { ...changes, ...this.#changes };
        this.#later(this.refresh, RETRY_MS);
      }
      throw error;
    }
  });

  // Asks for the state, and takes the saved marks too if they are not those of this tab.
  async #ask() {
    const marks = this.#marks;
    const turn = marks.isSaved && marks.turn;
    const now = await json("GET", "state");
    if (turn !== marks.turn || now.version === marks.version) return now;
    const saved = await json("GET", "clip");
    if (turn === marks.turn) {
      this.surprises += 1;
      marks.adopt(saved);
    }
    return now;
  }

  #become(now, what) {
    this.now = now;
    this.dispatchEvent(new Event(what));
    clearTimeout(this.#timer);
    if (now.job.state === "running") this.#later(() => this.#poll(), POLL_MS);
  }

  #later(task, milliseconds) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => task().catch(showError), milliseconds);
  }

  async #poll() {
    const job = await json("GET", "job", undefined, AbortSignal.timeout(PATIENCE_MS)).catch(() => null);
    if (job?.state !== "running") await this.refresh();
    else if (this.now.job.state === "running") this.#become({ ...this.now, job }, "progress");
  }
}
