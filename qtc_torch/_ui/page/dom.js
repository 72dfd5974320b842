// Small helpers for the document. Text only ever goes in as text.

export const byId = (id) => document.getElementById(id);

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function swatch(colour) {
  const dot = element("span", { className: "swatch" });
  dot.style.background = colour;
  return dot;
}

let shown = null;

export function showError(error) {
  shown = error;
  byId("error-text").textContent = error.message;
  byId("error").hidden = false;
}

// Hides the error, or only one of that class.
export function clearError(kind = Object) {
  if (shown instanceof kind) byId("error").hidden = true;
}
