// The heading: all that is wrong, the worst first. It is green only if nothing is.

const STALL_SECONDS = 3;
const LOSS_WORTH_A_WORD = 0.05;
// These are part of every start, or asked for.
const HARMLESS_DROPS = ["stale", "stranger", "injected"];

// The node calls a stall a problem after some seconds. The page does not wait for that.
function isStalled(readings) {
  const since = readings.findLastIndex(reading => reading.seconds_ago >= STALL_SECONDS + readings.at(-1).seconds_ago);
  return since >= 0 && readings.slice(since).every(({lag, delivered}) => lag > 0 && delivered === readings[since].delivered);
}

// By sender: how far its messages had come when they began to wait, and when that was.
let waits = new Map();

// One sender's messages can be stuck while the others' flow. That shows only from one look to the next.
function stuckSenders(senders) {
  const now = performance.now();
  const waitOf = ({sender, delivered}) => waits.get(sender)?.delivered === delivered ? waits.get(sender) : {delivered, since: now};
  waits = new Map(senders.filter(({lag}) => lag > 0).map(progress => [progress.sender, waitOf(progress)]));
  return senders.filter(({sender}) => now - waits.get(sender)?.since >= STALL_SECONDS * 1000).map(({name, sender}) => name ?? sender);
}

function findTroubles({status, recent: {readings, dropped}}) {
  const found = status.problems.map(({kind, text}) => ({tone: "bad", title: kind.replaceAll("_", " "), text}));
  const note = (tone, title, text) => found.push({tone, title, text});
  const noteMembers = (tone, state, isSo, text) => {
    const names = status.members.filter(isSo).map(member => member.name);
    if (names.length) note(tone, `${plural(names.length, "member")} ${state}`, `${someOf(names)}. ${text}`);
  };

  if (!status.ready) note("bad", "not ready", "This node has not found its cluster, or is leaving it.");
  const stuck = stuckSenders(status.senders), causes = status.waiting_for.slice(0, 3).map(cause => ` Waiting: ${cause}.`).join("");
  if (isStalled(readings)) {
    note("bad", "delivery stalled", `This node knows of ${plural(readings.at(-1).lag, "message")}, and delivers none.${causes}`);
  } else if (stuck.length) {
    note("bad", "delivery stalled", `The messages of ${someOf(stuck)} do not move.${causes}`);
  }
  noteMembers("bad", "dead", member => member.state === "dead", "Crashed, or across a partition.");
  const lost = growth(readings, "gap_messages");
  if (lost) note("bad", "gaps", `${plural(lost, "message")} could no longer be had in the last five minutes.`);

  noteMembers("warn", "suspect", member => member.state === "suspect", "A ping went unanswered.");
  noteMembers("warn", "lagging", member => member.lagging && isLive(member), "Too slow for the cluster's traffic.");
  noteMembers("warn", "behind relays", member => member.via.length && isLive(member), "The direct path is broken.");
  if (status.slowed_by.length) note("warn", "publishers slowed", `They wait for ${someOf(status.slowed_by)}.`);
  const [missing, arrived] = ["datagrams_lost", "datagrams_received"].map(counter => growth(readings, counter, 30));
  if (missing >= 10 && missing > LOSS_WORTH_A_WORD * (missing + arrived)) {
    note("warn", "packet loss", `At least ${Math.floor(100 * missing / (missing + arrived))}% of the datagrams for this node were lost in the last 30 s.`);
  }
  const refused = Object.keys(dropped).filter(reason => dropped[reason] && !HARMLESS_DROPS.includes(reason));
  if (refused.length) note("warn", "datagrams refused", `In the last five minutes, for: ${refused.join(", ")}. The log names their senders.`);
  return found;
}

function drawHeading(name, found) {
  const [worst] = found, more = found.length > 1 ? `, and ${found.length - 1} more` : "";
  const state = worst ? worst.title + more : "healthy";
  document.title = `${name}: ${state}`;
  byId("heading").className = worst?.tone ?? "good";
  byId("name").textContent = name;
  byId("state").textContent = state;
  const line = ({tone, title, text}) => element("li", tone, element("b", "", `${title}: `), element("span", "", text));
  byId("findings").replaceChildren(...found.map(line));
}

