// The marks document: changing it, undo and redo, and saving every change.

import { coalesced, json } from "./api.js";
import { byId, showError } from "./dom.js";

export function holds(mark, frame) {
  const [start, stop] = mark.frames ?? [0, null];
  return start <= frame && (stop === null || frame < stop);
}

export class Marks extends EventTarget {
  #past = [];
  #future = [];
  #saved;

  constructor(document, revision) {
    super();
    this.document = this.#saved = document;
    this.save = coalesced(async () => {
      const document = this.document;
      if (document === this.#saved) return;
      revision = await json("PUT", "marks", { document, revision });
      this.#saved = document;
    });
    addEventListener("beforeunload", (event) => {
      if (this.document !== this.#saved) event.preventDefault();
    });
    this.#showHistory();
  }

  on(frame) {
    return this.document.marks.filter((mark) => holds(mark, frame));
  }

  add(mark) {
    this.change({ marks: [...this.document.marks, mark] });
  }

  remove(...marks) {
    this.change({ marks: this.document.marks.filter((mark) => !marks.includes(mark)) });
  }

  change(fields) {
    this.#past.push(this.document);
    this.#future = [];
    this.#become({ ...this.document, ...fields });
  }

  undo() {
    this.#travel(this.#past, this.#future);
  }

  redo() {
    this.#travel(this.#future, this.#past);
  }

  #travel(from, to) {
    if (!from.length) return;
    to.push(this.document);
    this.#become(from.pop());
  }

  async #become(document) {
    this.document = document;
    this.#showHistory();
    byId("saved").textContent = "Saving…";
    this.dispatchEvent(new Event("change"));
    try {
      await this.save();
      byId("saved").textContent = "Marks saved";
      this.dispatchEvent(new Event("saved"));
    } catch (error) {
      byId("saved").textContent = "Not saved";
      showError(error);
    }
  }

  #showHistory() {
    byId("undo").disabled = !this.#past.length;
    byId("redo").disabled = !this.#future.length;
  }
}
