// Which frames have marks, and the list of those on the current one.

import { byId, element, swatch } from "./dom.js";
import { COLOURS } from "./paint.js";

const LANES = { brush: 0, rectangle: 0, eraser: 3, lost: 1, overlay: 2, keep: 3 };
const LANE_HEIGHT = 4;

export function showMarks(playhead, marks) {
  const canvas = byId("timeline");

  function drawTimeline() {
    [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight];
    const context = canvas.getContext("2d");
    const step = canvas.width / Math.max(playhead.length - 1, 1);
    for (const mark of marks.document.marks) {
      const [start, stop] = mark.frames ?? [0, null];
      const width = ((stop ?? playhead.length) - start) * step;
      context.fillStyle = COLOURS[mark.tool];
      context.fillRect((start - 0.5) * step, LANES[mark.tool] * LANE_HEIGHT, Math.max(width, 2), LANE_HEIGHT - 1);
    }
  }

  function item(mark) {
    const [start, stop] = mark.frames ?? [0, null];
    const last = (stop ?? playhead.length) - 1;
    const span = last === start ? `frame ${start}` : `frames ${start}–${last}`;
    const text = `${mark.tool}${mark.box ? ` ${mark.box.join(",")}` : ""}, ${span}`;
    const remove = element("button", { ariaLabel: `Remove ${text}`, onclick: () => marks.remove(mark) }, "×");
    return element("li", {}, swatch(COLOURS[mark.tool]), text, remove);
  }

  function update() {
    const here = marks.on(playhead.shown.frame);
    byId("marks").replaceChildren(...here.map(item).reverse());
    byId("lost").ariaPressed = here.some((mark) => mark.tool === "lost");
    byId("hint").hidden = Boolean(marks.document.marks.length || marks.document.find?.length);
    drawTimeline();
  }

  new ResizeObserver(drawTimeline).observe(canvas);
  for (const source of [playhead, marks]) source.addEventListener("change", update);
}
