// Turning the pointer's drags into marks, or into panning.

import { byId, clamp } from "./dom.js";

const BOXES = ["rectangle", "overlay"];

export class Tools extends EventTarget {
  #panKey = false;
  #dragFrom = null; // on the screen, while panning
  #corner = null; // in the picture, where a box began

  constructor(clip, playhead, marks, viewer) {
    super();
    Object.assign(this, { clip, playhead, marks, viewer });
    const { canvas } = viewer;
    canvas.onpointerdown = (event) => this.#begin(event);
    canvas.onpointermove = (event) => this.#move(event);
    canvas.onpointerup = () => this.#end(true);
    canvas.onpointercancel = () => this.#end(false);
    canvas.onpointerleave = () => this.#hover(null);
    byId("size").oninput = () => this.resize(1);
    byId("scope").onchange = () => (byId("range").hidden = byId("scope").value !== "range");
    byId("lost").onclick = () => this.toggleLost();
    byId("first").max = byId("last").max = byId("last").value = clip.length - 1;
  }

  get tool() {
    return document.querySelector("[name=tool]:checked").value;
  }

  set tool(name) {
    document.querySelector(`[name=tool][value=${name}]`).checked = true;
  }

  set panKey(held) {
    this.#panKey = held;
    this.viewer.canvas.classList.toggle("panning", held);
  }

  resize(factor) {
    const size = byId("size");
    size.value = (factor > 1 ? Math.ceil : Math.floor)(size.valueAsNumber * factor);
    byId("size-value").value = size.value;
    this.#hover(this.viewer.cursor?.point);
  }

  toggleLost() {
    const { frame } = this.playhead.shown;
    const lost = this.marks.on(frame).filter((mark) => mark.tool === "lost");
    if (lost.length) this.marks.remove(...lost);
    else this.marks.add({ tool: "lost", frames: [frame, frame + 1] });
  }

  get #radius() {
    return Math.max(byId("size").valueAsNumber / 2, 0.75); // a click always covers its pixel
  }

  get #frames() {
    const { frame } = this.playhead.shown;
    if (byId("scope").value === "clip") return [0, null];
    if (byId("scope").value === "frame") return [frame, frame + 1];
    const ends = ["first", "last"].map((id) =>
      clamp(Math.round(byId(id).valueAsNumber) || 0, 0, this.clip.length - 1),
    );
    return [Math.min(...ends), Math.max(...ends) + 1];
  }

  #begin(event) {
    if (event.button > 1 || !this.playhead.shown.image) return;
    this.viewer.canvas.setPointerCapture(event.pointerId);
    if (this.#panKey || event.button === 1) {
      this.#dragFrom = [event.clientX, event.clientY];
      return;
    }
    this.dispatchEvent(new Event("draw"));
    const mark = { tool: this.tool, frames: this.#frames };
    this.#corner = this.viewer.pointOf(event);
    this.viewer.draft = BOXES.includes(mark.tool) ? mark : { ...mark, radius: this.#radius, points: [] };
    this.#move(event);
  }

  #move(event) {
    const point = this.viewer.pointOf(event);
    const { draft } = this.viewer;
    if (this.#dragFrom) {
      this.viewer.panBy([event.clientX - this.#dragFrom[0], event.clientY - this.#dragFrom[1]]);
      this.#dragFrom = [event.clientX, event.clientY];
    } else if (draft?.points) {
      const last = draft.points.at(-1);
      const far = !last || Math.hypot(point[0] - last[0], point[1] - last[1]) > draft.radius / 4;
      if (far) draft.points.push(point.map((value) => Math.round(clamp(value, -999, 9999) * 10) / 10));
    } else if (draft) {
      draft.box = this.#boxTo(point);
    }
    this.#hover(point);
  }

  #boxTo(point) {
    const sides = [this.clip.width, this.clip.height];
    const [from, to] = [this.#corner, point].map((corner) =>
      corner.map((value, axis) => clamp(Math.round(value), 0, sides[axis])),
    );
    return [...from.map((v, axis) => Math.min(v, to[axis])), ...from.map((v, axis) => Math.abs(v - to[axis]))];
  }

  #end(completed) {
    const { draft } = this.viewer;
    this.#dragFrom = this.viewer.draft = null;
    if (completed && draft && (draft.points || draft.box[2] * draft.box[3] > 0)) this.marks.add(draft);
    this.viewer.draw();
  }

  #hover(point) {
    const brushes = point && !BOXES.includes(this.tool) && !this.#panKey;
    this.viewer.cursor = brushes ? { point, radius: this.#radius } : null;
    byId("position").textContent = point ? `x ${Math.floor(point[0])}, y ${Math.floor(point[1])}` : "";
    this.viewer.draw();
  }
}
