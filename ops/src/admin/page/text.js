// Elements and words. Strings only ever become text nodes, so no name can become markup.

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.flat().filter(Boolean));
  return made;
}

const number = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3 });

export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let unit = 0;
  for (; count >= 1024 && unit < units.length - 1; unit++) count /= 1024;
  return `${number(unit ? count : Math.round(count))}\u00a0${units[unit]}`;
}

export const rate = (count) => `${Math.round(count).toLocaleString("en")}/s`;

export const latency = (seconds) =>
  seconds < 1 ? `${number(seconds * 1000)}\u00a0ms` : `${number(seconds)}\u00a0s`;

export const counted = (count, noun) => `${count}\u00a0${noun}${count === 1 ? "" : "s"}`;

export function duration(seconds) {
  const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
  const [length, name] = units.find(([length]) => seconds >= 2 * length) ?? [1, "second"];
  return counted(Math.max(1, Math.round(seconds / length)), name);
}

export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
