// The current frame: its number, its picture, and the controls that move it.

import { coalesced, picture } from "./api.js";
import { byId, clamp, showError } from "./dom.js";

export class Playhead extends EventTarget {
  frame = 0;
  shown = { frame: null, image: null };

  constructor(length) {
    super();
    this.length = length;
    for (const input of [byId("frame"), byId("scrub")]) input.max = length - 1;
    byId("scrub").oninput = byId("frame").onchange = (event) => this.go(event.target.valueAsNumber);
    byId("back").onclick = () => this.go(this.frame - 1);
    byId("forward").onclick = () => this.go(this.frame + 1);
  }

  go(frame) {
    this.frame = clamp(Math.round(frame) || 0, 0, this.length - 1);
    byId("frame").value = byId("scrub").value = this.frame;
    history.replaceState(null, "", `#${this.frame}`);
    this.#load().catch(showError);
  }

  // Marks go by `shown`, so that paint never lands on a frame that the user has not seen.
  #load = coalesced(async () => {
    const frame = this.frame;
    const image = await picture("GET", `frame/${frame}`);
    this.shown.image?.close();
    this.shown = { frame, image };
    byId("view").dataset.frame = frame;
    this.dispatchEvent(new Event("change"));
  });
}
