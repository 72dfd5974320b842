// The marks document: selecting in it, changing it, undo and redo, and saving every change.

import { coalesced, json } from "./api.js";
import { byId, showError } from "./dom.js";
import { holds } from "./shapes.js";

export class Marks extends EventTarget {
  #past = [];
  #future = [];
  #saved;
  #selected = -1; // a place in the list, which an edit and its undoing both keep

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

  get selected() {
    return this.document.marks[this.#selected];
  }

  select(mark) {
    this.#selected = this.document.marks.indexOf(mark);
    this.dispatchEvent(new Event("select"));
  }

  replace(mark, edited) {
    if (JSON.stringify(edited) === JSON.stringify(mark)) this.select(mark);
    else this.change({ marks: this.document.marks.map((one) => (one === mark ? edited : one)) });
  }

  add(mark) {
    this.#selected = this.document.marks.length;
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
    const count = this.document.marks.length;
    const isJustAdded = this.#selected === count && document.marks.length === count + 1;
    if (document.marks.length !== count && !isJustAdded) this.#selected = -1;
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
