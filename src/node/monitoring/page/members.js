// The members by zone. The unwell come first, and of a large zone only the first few show until more are asked for.

const ROWS_SHOWN = 12;
const COLUMNS = ["Name", "State", "Address", "Round trip", "Delivered", "Lag"];
const expandedZones = new Set();

const isLive = member => member.state === "alive" || member.state === "suspect";

// The lower, the higher up.
function rank(member) {
  if (member.state === "alive") return member.lagging || member.via.length ? 2 : 3;
  return {dead: 0, suspect: 1}[member.state] ?? 4;
}

function memberRow(member, {delivered = 0, lag = 0} = {}) {
  const {name, state, addr, via, edge, lagging, round_trip_micros: roundTrip} = member;
  const remarks = isLive(member) ? [lagging && "lagging", via.length && `through ${via.join(", ")}`, edge && "edge"] : [];
  return element("tr", "",
    Object.assign(element("td", "", name), {title: `sender ${member.sender}`}),
    element("td", rank(member) === 2 ? "warn" : state, [state, ...remarks].filter(Boolean).join(", ")),
    ...[addr, roundTrip && isLive(member) ? duration(roundTrip / 1e6) : "", delivered.toLocaleString("en"), lag.toLocaleString("en")]
      .map(text => element("td", "", text)));
}

function tally(members) {
  const counts = ["dead", "suspect", "alive", "left"].map(state => [members.filter(member => member.state === state).length, state]);
  return counts.filter(([count]) => count).map(([count, state]) => `${count.toLocaleString("en")} ${state}`).join(", ");
}

function drawMembers(status) {
  const sought = byId("search").value.trim().toLowerCase();
  const isSought = ({name, addr, zone, sender}) => [name, addr, zone ?? "", sender].some(text => text.toLowerCase().includes(sought));
  const progress = new Map(status.senders.map(sender => [sender.sender, sender]));
  const zones = new Map();
  for (const member of status.members.filter(isSought).sort((a, b) => rank(a) - rank(b) || naturally(a.name, b.name))) {
    if (!zones.has(member.zone)) zones.set(member.zone, []);
    zones.get(member.zone).push(member);
  }
  const hasZones = status.members.some(member => member.zone !== null);

  const section = ([zone, members]) => {
    const shown = expandedZones.has(zone) ? members : members.slice(0, ROWS_SHOWN);
    const parts = [element("table", "",
      element("tr", "", ...COLUMNS.map(column => element("th", "", column))),
      ...shown.map(member => memberRow(member, progress.get(member.sender))))];
    if (members.length > ROWS_SHOWN) {
      const toggle = () => {
        if (!expandedZones.delete(zone)) expandedZones.add(zone);
        drawMembers(status);
      };
      parts.push(Object.assign(element("button", "", shown === members ? "Show fewer" : `Show all ${members.length}`), {onclick: toggle}));
    }
    return hasZones ? card(`${zone === null ? "No zone" : `Zone ${zone}`}: ${tally(members)}`, ...parts) : element("section", "", ...parts);
  };
  const sorted = [...zones].sort(([a, [firstOfA]], [b, [firstOfB]]) => rank(firstOfA) - rank(firstOfB) || naturally(a ?? "", b ?? ""));
  byId("roster").textContent = `Members: ${tally(status.members)}`;
  byId("members").replaceChildren(...sorted.length ? sorted.map(section) : [element("p", "", "No member matches.")]);
  byId("search").oninput = () => drawMembers(status);
}

