// Numbers and times as people say them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const number = (value) => whole.format(value);
export const compact = (value) => short.format(value);
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const sum = (items, amount) => items.reduce((total, item) => total + amount(item), 0);
export const ago = (seconds) => (seconds < 2 ? "just now" : `${span(Math.round(seconds))} ago`);

export function bytes(size) {
  if (size >= 2 ** 30) return `${Number((size / 2 ** 30).toFixed(1))} GiB`;
  return size >= 2 ** 20 ? `${Math.round(size / 2 ** 20)} MiB` : `${Math.round(size / 2 ** 10)} KiB`;
}

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function span(seconds) {
  if (seconds <= 0) return "0 s";
  if (seconds < 0.001) return "under 1 ms";
  if (seconds < 0.9995) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 10) return `${Number(seconds.toFixed(1))} s`;
  const rounded = Math.round(seconds);
  if (rounded < 60) return `${rounded} s`;
  const [size, unit, part, subunit] =
    rounded < 3600 ? [60, "min", 1, "s"] : rounded < 86400 ? [3600, "h", 60, "min"] : [86400, "d", 3600, "h"];
  const rest = Math.floor((rounded % size) / part);
  return `${number(Math.floor(rounded / size))} ${unit}${rest ? ` ${rest} ${subunit}` : ""}`;
}

/** Drops a terminal's colour and cursor codes. */
export const plain = (text) => text.replace(/\x1b\[[0-9;?]*[A-Za-z]/g, "");
