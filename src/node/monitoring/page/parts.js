"use strict";
// What all parts of the page use.

const byId = id => document.getElementById(id);
const compact = new Intl.NumberFormat("en", {notation: "compact", maximumSignificantDigits: 3}).format;
const naturally = new Intl.Collator("en", {numeric: true}).compare;
const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

// `units` are pairs of a size and a name, the largest first.
function inUnits(value, units) {
  const [size, name] = units.find(([size]) => value >= size) ?? units.at(-1);
  return `${+(value / size).toPrecision(3)} ${name}`;
}
const duration = seconds => inUnits(seconds, [[3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"], [1e-6, "µs"]]);
const bytes = count => inUnits(count, [[2 ** 30, "GiB"], [2 ** 20, "MiB"], [2 ** 10, "KiB"], [1, "B"]]);

// Strings become text nodes, never markup.
function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), {className});
  made.append(...children);
  return made;
}

const card = (title, ...children) => element("section", "", element("h3", "", title), ...children);

function bar(share) {
  const made = element("div", "bar");
  made.style.width = `${100 * Math.min(share, 1)}%`;
  return made;
}

// The first few names in natural order, and how many are left out.
function someOf(names) {
  const shown = names.toSorted(naturally).slice(0, 6);
  return shown.join(", ") + (names.length > shown.length ? ` and ${names.length - shown.length} more` : "");
}

// By how much a counter has grown over the readings of the last so many seconds.
function growth(readings, counter, seconds = Infinity) {
  const lately = readings.filter(reading => reading.seconds_ago <= seconds);
  return lately.length ? lately.at(-1)[counter] - lately[0][counter] : 0;
}

