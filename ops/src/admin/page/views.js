// The parts of the page, each made from the node's overview.

import { chart } from "./chart.js";
import { bytes, capitalised, counted, duration, element, latency, rate } from "./text.js";

export const HEALTH = { ok: "Healthy", degraded: "Degraded", unavailable: "Unavailable" };
const WORK = {
  check: "Checking what is missing",
  rebuild: "Rebuilding",
  move: "Moving data",
  scrub: "Scrubbing",
};
const DRIVE_TONES = { up: "ok", opening: "degraded", drained: "quiet" };
/** In a larger cluster, only nodes in trouble start unfolded. */
const UNFOLDED_NODES_MAX = 4;
const PATH_LENGTH_MAX = 32;

/** By node: whether the reader has unfolded it or folded it. */
const unfolded = new Map();

const quiet = (...text) => element("span", "quiet", ...text);
const heading = (...parts) => element("div", "heading", ...parts);
const state = (tone, text) => element("span", `state ${tone}`, element("i"), capitalised(text));
const sum = (items, field) => items.reduce((total, item) => total + item[field], 0);

function bar(part, whole, tone = "") {
  const fill = element("div", tone);
  fill.style.width = `${whole ? Math.min(100, (100 * part) / whole).toFixed(1) : 0}%`;
  return element("div", "bar", fill);
}

export function banner(health, sentence, reasons = []) {
  const list = reasons.map((reason) => element("li", "", capitalised(reason)));
  const parts = [element("strong", "", HEALTH[health]), element("p", "", sentence)];
  return [element("div", `banner ${health}`, parts, list.length > 0 && element("ul", "", list))];
}

function work({ status }) {
  const task = ({ kind, done_bytes, total_bytes, seconds_left }) => {
    const left = seconds_left === null ? "time left not known yet" : `about ${duration(seconds_left)} left`;
    const progress = quiet(total_bytes > 0 && `${bytes(done_bytes)} of ${bytes(total_bytes)}, `, left);
    const title = heading(element("span", "", WORK[kind]), progress);
    return element("div", "task", title, total_bytes > 0 && bar(done_bytes, total_bytes));
  };
  return status.work.length ? [element("h2", "", "Repairs and upkeep"), ...status.work.map(task)] : [];
}

function capacity({ status }) {
  const [used, room] = ["used_bytes", "capacity_bytes"].map((field) => sum(status.drives, field));
  if (!room) return [];
  const tone = used > 0.95 * room ? "unavailable" : used > 0.85 * room ? "degraded" : "";
  const pool = ({ name, coding, domain, free_bytes }) =>
    heading(
      element("span", "", "Pool ", element("b", "", name), " ", quiet(`${coding} across ${domain}s`)),
      element("span", "", `room for ${bytes(free_bytes)} more`),
    );
  const which = status.drives.some(({ state }) => state !== "up") ? "the drives that are up" : "the drives";
  return [
    heading(element("h2", "", "Capacity"), quiet(`${bytes(used)} of ${bytes(room)} used on ${which}`)),
    bar(used, room, tone),
    element("div", "pools", status.pools.map(pool)),
  ];
}

function files({ file_systems }) {
  const system = ({ name, files, bytes: size, snapshots, mounts }) =>
    heading(
      element("span", "", element("b", "", name), " ", quiet(`${counted(files, "file")}, ${bytes(size)}`)),
      element("span", "", `${counted(mounts.length, "mount")}, ${counted(snapshots.length, "snapshot")}`),
    );
  return file_systems.length ? [element("h2", "", "File systems"), element("div", "pools", file_systems.map(system))] : [];
}

function volumes({ volumes }) {
  const volume = ({ name, size_bytes, connections, read_bytes, written_bytes }) =>
    heading(
      element("span", "", element("b", "", name), " ", quiet(`${bytes(size_bytes)}, ${counted(connections, "connection")}`)),
      element("span", "", `${bytes(read_bytes)} read, `, name.includes("@") ? "read-only" : `${bytes(written_bytes)} written`),
    );
  return volumes.length ? [element("h2", "", "Volumes served here"), element("div", "pools", volumes.map(volume))] : [];
}

function segments(picture) {
  const cells = [...picture].map((cell) => element("span", cell === "." ? "free" : `live-${cell}`));
  const strip = element("div", "segments", cells);
  const free = [...picture].filter((cell) => cell === ".").length;
  strip.role = "img";
  strip.ariaLabel = strip.title = `${Math.round((100 * free) / picture.length)}% of the segments are free`;
  return strip;
}

const isTroubled = (drive) => drive.state !== "drained" && (drive.state !== "up" || drive.problem !== null);

function drive(drive) {
  const isUp = drive.state === "up";
  const tone = isUp && drive.problem ? "degraded" : (DRIVE_TONES[drive.state] ?? "unavailable");
  const note = drive.problem ?? (drive.bad_reads > 0 && `${counted(drive.bad_reads, "read")} met damage`);
  const problem = note && element("div", `problem ${isUp ? "degraded" : tone}`, capitalised(note.replace(`${drive.state}: `, "")));
  // The whole path matters once someone has to act on it.
  const isShortened = drive.name.length > PATH_LENGTH_MAX && !isTroubled(drive);
  const name = element("code", "", isShortened ? drive.name.replace(/.*\//s, "…/") : drive.name);
  name.title = drive.name;
  return element(
    "div",
    "drive",
    element("span", "", name, " ", quiet(drive.class?.toUpperCase())),
    state(tone, isUp && drive.role && drive.role !== "member" ? drive.role : drive.state),
    quiet(isUp && `${bytes(drive.used_bytes)} of ${bytes(drive.capacity_bytes)}`),
    element("div", "", drive.segments && segments(drive.segments), problem),
  );
}

function nodes({ status, cores }) {
  const known = status.nodes.some(({ name }) => name === status.node);
  const all = known ? status.nodes : [{ name: status.node, up: true }, ...status.nodes];
  const described = all.map((node) => {
    const drives = status.drives.filter((drive) => drive.node === node.name);
    drives.sort((a, b) => isTroubled(b) - isTroubled(a));
    return { node, drives, troubled: !node.up || Boolean(node.problem) || drives.some(isTroubled) };
  });
  return described.sort((a, b) => b.troubled - a.troubled).map(({ node, drives, troubled }) => {
    const load = `${counted(cores.length, "core")}, the busiest at ${Math.round(100 * Math.max(0, ...cores))}%`;
    const facts = [node.address, node.rack && `rack ${node.rack}`, counted(drives.length, "drive")];
    const isSpecial = ["draining", "maintenance"].includes(node.role);
    const summary = element(
      "summary",
      "",
      element("b", "", node.name),
      node.up ? state(node.problem ? "degraded" : "ok", node.problem ? "silent" : "up") : state("unavailable", "down"),
      isSpecial && state("degraded", node.role),
      quiet([...facts, node.name === status.node && cores.length > 0 && load].filter(Boolean).join(" · ")),
    );
    summary.id = `node-${node.name}`;
    const details = element("details", "", summary);
    const fill = () => details.append(
      element("p", "problem unavailable", node.problem && capitalised(node.problem)),
      ...drives.map(drive),
    );
    details.open = unfolded.get(node.name) ?? (troubled || all.length <= UNFOLDED_NODES_MAX);
    if (details.open) fill();
    summary.onclick = () => {
      unfolded.set(node.name, !details.open);
      if (details.children.length === 1) fill();
    };
    return details;
  });
}

function footer({ status, version }) {
  const scrub = status.last_scrub;
  const when = new Date(status.last_scrub_time * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const last = scrub ? `Last scrub ${when}: ${scrub.found} damaged, ${scrub.lost} lost` : "No scrub yet";
  return [`${last} · Cluster ${status.cluster} · Version ${version}`];
}

const charted = (options) => ({ samples }) => chart(options, samples);

/** By the id of the element that each fills. */
export const VIEWS = {
  identity: ({ status }) => [status.node],
  health: ({ status, sentence }) => banner(status.health, sentence, status.reasons),
  work,
  capacity,
  throughput: charted({
    title: "Throughput",
    series: { Sent: "sent_bytes", Received: "received_bytes" },
    write: (count) => `${bytes(count)}/s`,
    least: 1024,
    base: 1024,
  }),
  requests: charted({ title: "Requests", series: { All: "requests", Failed: "failures" }, write: rate, least: 10 }),
  latency: charted({ title: "Latency", series: { Median: "p50", "99th percentile": "p99" }, write: latency, least: 0.001 }),
  volumes,
  files,
  nodes,
  footer,
};
