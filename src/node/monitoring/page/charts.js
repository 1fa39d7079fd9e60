// Time series, the node's own figures, and histograms.

// In seconds. A node that has just started has less to show.
const SPANS = [30, 60, 120, 300];
const perSecond = counter => (now, before) => (now[counter] - before[counter]) / (before.seconds_ago - now.seconds_ago);
const quantile = key => now => now[key] === null ? null : now[key] / 1e6;
const rate = value => `${compact(value)}/s`;
// A title, how its values are written, and its lines. A line has a value for each reading and the one before it.
const SERIES = [
  ["Messages", rate, {delivered: perSecond("delivered"), published: perSecond("published")}],
  ["Latency", duration, {p50: quantile("p50_micros"), p99: quantile("p99_micros")}],
  ["Messages that came by repair", rate, {repaired: perSecond("repaired")}],
  ["Messages lost in gaps", compact, {lost: (now, before) => now.gap_messages - before.gap_messages}],
  ["Messages known and not delivered", compact, {waiting: now => now.lag}],
  ["Datagrams", rate, {received: perSecond("datagrams_received"), "lost on the way": perSecond("datagrams_lost")}],
];
const countLabel = bound => bound > 12 ? `≤ ${bound}` : `${bound}`;
const HISTOGRAMS = [
  ["Latency", "delivery_latency_seconds", bound => `≤ ${duration(bound)}`, duration],
  ["Fan-out", "fanout", countLabel, compact],
  ["Hops", "hops", countLabel, compact],
];

function svg(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

function timeSeries(readings, [title, format, specs]) {
  const span = SPANS.find(span => span >= (readings[0]?.seconds_ago ?? 0)) ?? SPANS.at(-1);
  const lines = Object.entries(specs).map(([label, valueOf], at) => ({
    label,
    colour: ["first", "second"][at],
    points: readings.slice(1).map((now, before) => ({x: span - now.seconds_ago, value: valueOf(now, readings[before])})),
  }));
  const peak = Math.max(0, ...lines.flatMap(line => line.points.map(point => point.value)));
  // A point without a value breaks the line. Each piece begins with a dot, so that a lone point shows.
  const trace = points => points.map(({x, value}, at) => {
    const place = `${x.toFixed(1)} ${(97 - 94 * value / (peak || 1)).toFixed(1)}`;
    return value === null ? "" : (points[at - 1]?.value ?? null) === null ? `M${place}h0` : `L${place}`;
  }).join("");
  const latest = ({label, colour, points}) => {
    const value = points.at(-1)?.value ?? null;
    return element("span", colour, element("b", "", value === null ? "–" : format(value)), ` ${label}`);
  };
  const frame = {viewBox: `0 0 ${span} 100`, preserveAspectRatio: "none", role: "img", "aria-label": title};
  return card(title,
    element("p", "key", ...lines.map(latest)),
    svg("svg", frame, ...lines.map(({colour, points}) => svg("path", {class: colour, d: trace(points)}))),
    element("small", "ends", ...[`${duration(span)} ago`, peak ? `peak ${format(peak)}` : "none", "now"].map(text => element("span", "", text))));
}

function facts({metrics: {totals}, recent: {dropped}, status}) {
  const fact = (label, value, tone = "") => element("div", `fact ${tone}`, element("span", "", label), element("b", "", value));
  const count = (label, value, tone = "") => fact(label, value.toLocaleString("en"), value ? tone : "");
  const meter = (label, used, limit, format) =>
    [fact(label, `${used ? format(used) : 0} of ${format(limit)}`), element("div", "track", bar(used / limit))];
  const onDisk = totals.history_disk_limit_bytes
    ? [...meter("On disk", totals.history_disk_bytes, totals.history_disk_limit_bytes, bytes),
       fact("The disk goes back", duration(Math.max(totals.history_disk_seconds, 1)))]
    : [];
  const drops = Object.entries(dropped).filter(([, number]) => number).sort(([, a], [, b]) => b - a);
  return [
    card("Clients",
      count("Connected", totals.clients), count("Subscriptions", totals.subscriptions),
      count("Durable subscriptions", status.durables.length), fact("Not yet read by them", bytes(totals.client_backlog_bytes)),
      count("Filters paused for a slow one", totals.paused_filters, "warn"), count("Cut off since the start", totals.slow_consumers_total)),
    card("Retention in use",
      ...meter("Memory", totals.retained_bytes, totals.retain_limit_bytes, bytes),
      ...meter("Age of the oldest message", totals.retained_seconds, totals.retain_limit_seconds, duration), ...onDisk),
    card("Datagrams dropped in five minutes",
      ...drops.map(([reason, number]) => count(reason, number, HARMLESS_DROPS.includes(reason) ? "" : "warn")),
      element("small", "", `${compact(totals.dropped_datagrams_total)} since the start`)),
  ];
}

function histogram({buckets, totals}, [title, name, label, formatMean]) {
  const cumulative = buckets[`${name}_bucket`], total = totals[`${name}_count`];
  const counts = cumulative.map(([, count], at) => count - (cumulative[at - 1]?.[1] ?? 0));
  const first = counts.findIndex(Boolean), last = counts.findLastIndex(Boolean), tallest = Math.max(...counts);
  const rows = counts.slice(first, last + 1).map((count, at) => {
    const [bound] = cumulative[first + at];
    return element("div", "row", element("span", "", isFinite(bound) ? label(bound) : "more"), bar(count / tallest),
                   element("small", "", `${(100 * count / total).toFixed(1)}%`));
  });
  const note = total ? `mean ${formatMean(totals[`${name}_sum`] / total)} over ${compact(total)} messages` : "no messages yet";
  return card(title, element("small", "", note), ...rows);
}

function drawCharts(view) {
  byId("series").replaceChildren(...SERIES.map(spec => timeSeries(view.recent.readings, spec)));
  byId("facts").replaceChildren(...facts(view));
  byId("histograms").replaceChildren(...HISTOGRAMS.map(spec => histogram(view.metrics, spec)));
}

