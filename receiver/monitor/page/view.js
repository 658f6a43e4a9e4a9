// Polls the receiver and fills the page. Text only ever enters the page as text nodes.

import { drawHistory, drawOverlap, drawPicture, drawSpectrum, drawUsers } from "./charts.js";

const POLL_MS = 500;
const STATES = {
  starting: ["starting", "warning"],
  searching: ["no beacon", "error"],
  locked: ["beacon locked", "good"],
  listening: ["listening", "good"],
  stalled: ["stalled", "error"],
  offline: ["not answering", "error"],
};
const FAULT_TONES = { dead: "error", deaf: "error", weak: "warning", noisy: "warning", clipping: "warning" };
const OFFLINE = {
  level: "error",
  title: "The receiver is not answering",
  advice: "It has finished or stopped. This is the last that it showed.",
};

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

// Leaves an unchanged part alone, so that a screen reader does not repeat it.
function fill(id, children) {
  const fresh = element("div", "", ...children);
  if (fresh.innerHTML !== byId(id).innerHTML) byId(id).replaceChildren(...fresh.childNodes);
}

function number(value, digits = 0, unit = "") {
  if (value === null) return "–";
  const places = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return value.toLocaleString("en", { ...places, signDisplay: "negative" }) + unit;
}

function scaled(value, unit) {
  const [size, prefix] = value >= 1e6 ? [1e6, "M"] : [1e3, "k"];
  return `${+(value / size).toFixed(4)} ${prefix}${unit}`;
}

function bar(share, tone = "") {
  const filled = element("div", tone);
  filled.style.width = `${100 * Math.min(Math.max(share, 0), 1)}%`;
  return element("div", "bar", filled);
}

function showState(state, alerts) {
  const [words, tone] = STATES[state];
  Object.assign(byId("state"), { textContent: words, className: `pill ${tone}` });
  document.title = `${alerts.length ? "⚠ " : ""}${words} · COMMA gateway`;
  document.body.classList.toggle("offline", state === "offline");
  fill("alerts", alerts.map(({ level, title, advice }) =>
    element("p", level, element("b", "", `${title}. `), advice)));
}

function showSource({ profile, stream, note }) {
  const parts = [`profile ${profile.name}`];
  if (stream?.frequency_hz) parts.push(scaled(stream.frequency_hz + stream.offset_hz, "Hz"));
  if (stream) parts.push(scaled(stream.rate_hz, "S/s"), stream.description);
  byId("source").textContent = parts.filter(Boolean).join(" · ");
  byId("note").textContent = note;
}

function showFigures({ figures: f, state, unslotted, rates, packets_found: found }) {
  const beacon = (value, digits, unit) => number(state === "locked" ? value : null, digits, unit);
  const latency = f.latency_s === null ? "" : `latency ${number(1000 * f.latency_s)} ms`;
  const tiles = unslotted ? [
    ["Decoded a second", number(rates.decoded, 1), `of ${number(rates.found, 1)} packets found`],
    ["Messages", number(f.messages), `of ${number(found)} packets found`],
    ["On the air", number(rates.on_air, 1), "packets at once, on average"],
  ] : [
    ["Decoded a frame", number(f.decoded, 1), `of ${number(f.found, 1)} users found`],
    ["Messages", number(f.messages), `in ${number(f.frames)} frame${f.frames === 1 ? "" : "s"}`],
    ["Beacon SNR", beacon(f.beacon_snr_db, 1, " dB"), "in band"],
    ["Frequency offset", beacon(f.cfo_hz, 0, " Hz"), `clock ${beacon(f.ppm, 1, " ppm")}`],
  ];
  tiles.push(["Real-time factor", number(f.realtime_factor, 2, "×"), latency]);
  fill("figures", tiles.map(([name, value, detail]) =>
    element("div", "", element("dt", "", name), element("dd", "", value, element("small", "", detail)))));
}

// All antennas share their scales, so that the odd one stands out.
function showAntennas({ antennas, stream, bands }) {
  const alive = antennas.filter(({ fault }) => fault !== "dead");
  const levels = alive.flatMap((antenna) => [...antenna.spectrum_db, ...antenna.loudest_db]).sort((a, b) => a - b);
  const top = 5 * Math.ceil((levels.at(-1) ?? 0) / 5 + 0.2);
  const low = 5 * Math.floor((levels[levels.length >> 5] ?? 0) / 5 - 0.6);
  const range = [Math.max(Math.min(low, top - 20), top - 80), top];
  const cards = antennas.map(({ fault, level_dbfs: level }, i) => {
    const name = element("b", "", fault ? `${i} ${fault}` : `${i}`);
    const heading = element("p", "", name, fault === "dead" ? "" : number(level, 1, " dBFS"));
    const meter = bar(fault === "dead" ? 0 : 1 + level / 80);
    return element("div", FAULT_TONES[fault] ?? "", heading, meter, element("canvas", ""));
  });
  byId("antennas").replaceChildren(...cards);
  if (!stream) return;
  const shaded = bands.map(([centre, width]) => [-0.5, 0.5].map((side) => (centre + side * width) / stream.rate_hz));
  antennas.forEach((antenna, i) =>
    drawSpectrum(cards[i].lastChild, antenna, range, shaded, FAULT_TONES[antenna.fault] ?? "accent"));
  byId("spectrum-scale").textContent = `level, and spectrum ${scaled(stream.rate_hz, "Hz")} wide and `
    + `${range[1] - range[0]} dB high; grey is the loudest moment; signals belong where it is shaded`;
}

function showCharts({ pictures, users, history, overlap, profile, figures, unslotted }) {
  drawHistory(byId("history"), history, figures.signal_s, unslotted ? "packets" : "users");
  if (unslotted) return drawOverlap(byId("overlap"), overlap, profile.channels_hz.map((hz) => hz / 1e6));
  for (const which of ["before", "after"]) drawPicture(byId(which), pictures, which, profile);
  byId("picture-scale").textContent = pictures
    ? `same scale: noise to +${number(pictures.range_db)} dB`
    : "waiting for a frame";
  drawUsers(byId("users"), users, profile);
}

function showLoad({ stage_load: load, losses, reasons }) {
  fill("stages", Object.entries(load).flatMap(([name, cores]) => [
    element("span", "", name),
    bar(cores, cores > 0.9 ? "warning" : ""),
    element("span", "", number(100 * cores, 0, "%")),
  ]));
  const lost = Object.entries(losses).filter(([, count]) => count);
  const why = (name) => (name === "packets_undecoded" ? ` (${reasons})` : "");
  const words = lost.map(([name, count]) => `${name.replaceAll("_", " ")}: ${number(count)}${why(name)}`);
  byId("losses").className = lost.length ? "warning" : "good";
  byId("losses").textContent = words.join(", ") || "none";
}

// A column is its heading, the text of a row's cell, and a class.
function showTable(id, columns, rows) {
  // The table holds still while someone is copying from it.
  const selection = getSelection();
  if (!selection.isCollapsed && byId(id).contains(selection.anchorNode)) return;
  const fields = Object.keys(rows[0]?.fields ?? {}).map((name) => [name, (row) => row.fields[name]]);
  const line = (tag, text) => element("tr", "", ...[...columns, ...fields].map((column) =>
    element(tag, column[2] ?? "", text(column) ?? "–")));
  fill(`${id}-head`, rows.length ? [line("th", ([heading]) => heading)] : []);
  fill(id, rows.map((row) => line("td", ([, cell]) => cell(row))));
}

function ago(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit} ago`;
}

function showDevices({ devices: { count, rows }, stream }) {
  const some = rows.length < count ? `; the latest ${number(rows.length)} are listed` : "";
  byId("device-count").textContent = count
    ? `${number(count)} heard${some}`
    : "none yet: a LoRaWAN or Meshtastic header tells them apart, or a payload field named device";
  const intoSignal = (sample) => stream && number(sample / stream.rate_hz, 2, " s of signal");
  showTable("devices", [
    ["name", (d) => d.name, "text"],
    ["last time", (d) => d.time?.replace(/T(.{8}).*/, " $1 UTC") ?? intoSignal(d.sample), "text"],
    ["last heard", (d) => ago(d.age_s)],
    ["SNR (dB)", (d) => number(d.snr_db, 1)],
    ["messages", (d) => number(d.messages)],
  ], rows);
}

function showMessages({ latest, unslotted }) {
  const shared = [
    ["time (UTC)", (m) => m.time?.slice(11, 23), "text"],
    ["payload", (m) => m.payload, "hex"],
    ["SNR (dB)", (m) => number(m.snr_db, 1)],
    ["offset (Hz)", (m) => number(m.cfo_hz)],
  ];
  showTable("messages", unslotted ? [
    ...shared,
    ["channel (MHz)", (m) => m.frequency_hz && m.frequency_hz / 1e6],
    ["SF", (m) => m.spreading_factor],
    ["sync word", (m) => `0x${m.sync_word.toString(16).padStart(2, "0")}`],
  ] : [["frame", (m) => m.frame, "text"], ...shared, ["delay (µs)", (m) => number(m.delay_us, 2)]], latest);
}

async function refresh() {
  let data;
  try {
    data = await (await fetch("state", { signal: AbortSignal.timeout(10_000) })).json();
  } catch {
    return showState("offline", [OFFLINE]);
  }
  document.body.dataset.access = data.unslotted ? "unslotted" : "slotted";
  showState(data.state, data.alerts);
  for (const show of [showSource, showFigures, showAntennas, showCharts, showLoad, showDevices, showMessages]) {
    show(data);
  }
}

// A hidden tab asks for nothing, so the receiver stops making pictures for it.
async function poll() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

poll();
