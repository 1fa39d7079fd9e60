// Asks the node, and draws, again and again.

const REFRESH_MS = 2000, TIMEOUT_MS = 4000;

// Sums each metric over its labels, and keeps the cumulative buckets of histograms.
function parseMetrics(text) {
  const totals = {}, buckets = {};
  for (const [, name, labels, value] of text.matchAll(/^rumord_(\w+)(\{.*\})? (\S+)$/gm)) {
    const bound = labels?.match(/le="(.*?)"/)?.[1];
    if (bound) (buckets[name] ??= []).push([+bound.replace("Inf", "Infinity"), +value]);
    else totals[name] = (totals[name] ?? 0) + +value;
  }
  return {totals, buckets};
}

async function get(path) {
  const response = await fetch(path, {signal: AbortSignal.timeout(TIMEOUT_MS)});
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.text();
}

function draw(view) {
  const {name, cluster, order, version, leader} = view.status;
  byId("about").textContent = `Cluster ${cluster} · ${order} order${leader ? ` · leader ${leader}` : ""} · rumord ${version}`;
  drawHeading(name, findTroubles(view));
  drawCharts(view);
  drawMembers(view.status);
}

async function refresh() {
  try {
    const [status, recent, metrics] = await Promise.all(["status", "recent", "metrics"].map(get));
    draw({status: JSON.parse(status), recent: JSON.parse(recent), metrics: parseMetrics(metrics)});
    document.body.className = "";
  } catch (error) {
    document.body.className = "old";
    const text = `The node does not answer (${error.message}), so the figures below are old.`;
    drawHeading(byId("name").textContent, [{tone: "bad", title: "no answer", text}]);
  }
  setTimeout(refresh, REFRESH_MS);
}
refresh();
