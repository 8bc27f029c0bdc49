// Text and elements. Names reach the page only as text nodes.

const $ = (selector) => document.querySelector(selector);
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const known = (value) => value !== null && !Number.isNaN(value);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function ofKind(made, kind) {
  made.style.setProperty("--kind", `var(--${kind})`);
  return made;
}

const whole = (count) => count.toLocaleString("en-US");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

/** Five digits, or as many more as it takes to tell `value` from `other`. */
function number(value, other = null) {
  if (!known(value)) return "–";
  value = Number(value);
  if (!Number.isFinite(value)) return value > 0 ? "∞" : "-∞";
  const gap = known(other) ? Math.abs((value - other) / value) : 1;
  const digits = gap > 0 && gap < 1 ? clamp(2 - Math.floor(Math.log10(gap)), 5, 15) : 5;
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  if (size >= 1e12 || (size > 0 && size < 1e-4)) return rounded.toExponential();
  return String(size >= 10 ** digits ? Math.round(value) : rounded);
}

function sigmas(value) {
  if (!known(value)) return "–";
  const size = Math.abs(value);
  return (value < 0 ? "-" : "+") + (size >= 1e30 ? "∞" : size < 1e4 ? size.toFixed(1) : size.toExponential(0));
}

const chance = (value) => (known(value) ? (value > 0.999 ? "> 0.999" : value.toFixed(3)) : "–");
const isoTime = (time) => new Date(Math.round(time)).toISOString().slice(0, -1).replace("T", " ");

/** A function that writes times in UTC, as finely as any of `times` needs. */
function timeWriter(times) {
  const present = times.filter(known);
  const units = [
    [86400000, 10],
    [60000, 16],
    [1000, 19],
  ];
  const length = units.find(([unit]) => present.every((time) => time % unit === 0))?.[1] ?? 23;
  return (time) => isoTime(time).slice(0, length);
}

function showTooltip(event, lines) {
  const tip = $("#tooltip");
  tip.replaceChildren(...lines.filter(Boolean).map((line) => element("div", {}, line)));
  tip.hidden = false;
  const beside = (at, size, room) => Math.max(0, at + 14 + size > room ? at - 14 - size : at + 14);
  tip.style.left = tip.style.top = "0";
  tip.style.left = `${beside(event.clientX, tip.offsetWidth, innerWidth)}px`;
  tip.style.top = `${beside(event.clientY, tip.offsetHeight, innerHeight)}px`;
}

function hideTooltip() {
  $("#tooltip").hidden = true;
}
