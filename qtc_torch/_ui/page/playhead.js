// The current frame: its number, its picture, and the controls that move it.

import { coalesced, picture } from "./api.js";
import { byId, clamp, showError } from "./dom.js";

export class Playhead extends EventTarget {
  frame = 0;
  shown = { frame: null, image: null, result: null };
  playing = false;
  withResult = false; // also load the last run's frame
  #stayed = false; // the frame on its way is not wanted any more

  constructor(length) {
    super();
    this.length = length;
    for (const input of [byId("frame"), byId("scrub")]) input.max = length - 1;
    byId("scrub").oninput = byId("frame").oninput = ({ target }) => target.value && this.go(target.valueAsNumber);
    byId("frame").onblur = () => this.#point(this.frame);
    byId("back").onclick = () => this.go(this.frame - 1);
    byId("forward").onclick = () => this.go(this.frame + 1);
  }

  go(frame) {
    this.dispatchEvent(new Event("seek"));
    this.#point(clamp(Math.round(frame) || 0, 0, this.length - 1));
    history.replaceState(null, "", `#${this.frame}`);
    this.#load().catch(showError);
  }

  // Gives up a seek that has not shown yet, so that a mark lands on the frame that the user sees.
  stay() {
    if (this.playing || this.frame !== this.shown.frame) {
      this.go(this.shown.frame);
      this.#stayed = true;
    }
    return this.frame;
  }

  async fetch(frame) {
    const fail = (detail) => void this.dispatchEvent(new CustomEvent("no-result", { detail }));
    const [image, result] = await Promise.all([
      picture("GET", `frame/${frame}`),
      this.withResult ? picture("GET", `result/${frame}`).catch(fail) : null,
    ]);
    return { frame, image, result };
  }

  show(fetched) {
    if (this.playing) this.#point(fetched.frame);
    for (const old of [this.shown.image, this.shown.result]) old?.close();
    this.shown = fetched;
    byId("view").dataset.frame = fetched.frame;
    this.dispatchEvent(new Event("change"));
  }

  #point(frame) {
    byId("frame").value = byId("scrub").value = this.frame = frame;
  }

  #load = coalesced(async () => {
    this.#stayed = false;
    const fetched = await this.fetch(this.frame);
    if (!this.#stayed) this.show(fetched);
  });
}
