// What a verdict on a repair does to the marks. A repair's outline is rectangles [top, bottom, left, right].

import { spanOf } from "./shapes.js";

const RIM = 2; // pixels that an outline has around its repair

// The marks, with one that spares this repair and no other.
export function withKeep(marks, { frames, outline }) {
  const runs = outline.flatMap(([top, bottom, ...sides]) => Array.from({ length: bottom - top }, (_, n) => [top + n, ...sides]));
  const mark = { tool: "keep", frames, runs: runs.sort((a, b) => a[0] - b[0] || a[1] - b[1]) };
  return [...marks.filter((one) => JSON.stringify(one) !== JSON.stringify(mark)), mark];
}

// The marks, with this repair taken out of every earlier keep. What else those cover stays kept.
// `reach` is how many rows and columns a keep spares beyond itself, through shared chroma.
export function withoutKeep(marks, { frames, outline }, reach) {
  const [rows, columns] = reach.map((side) => Math.max(side - RIM, 0));
  const without = (runs, [top, bottom, left, right]) =>
    runs.flatMap(([y, first, end]) => {
      if (y < top - rows || y >= bottom + rows) return [[y, first, end]];
      return [[y, first, Math.min(end, left - columns)], [y, Math.max(first, right + columns), end]].filter((run) => run[1] < run[2]);
    });
  return marks.flatMap((mark) => {
    const [start, stop] = spanOf(mark);
    if (!mark.runs || start >= frames[1] || (stop ?? Infinity) <= frames[0]) return [mark];
    const runs = outline.reduce(without, mark.runs);
    return runs.length ? [{ ...mark, runs }] : [];
  });
}
