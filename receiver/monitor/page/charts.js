// Drawing on canvases. Nothing here touches the rest of the page.

const theme = getComputedStyle(document.documentElement);
const colour = (name) => theme.getPropertyValue(`--${name}`);

// Dark to bright, so that the order survives any colour vision.
const RAMP = [[12, 16, 32], [40, 52, 120], [32, 130, 160], [90, 205, 130], [253, 238, 110]];

function shade(share) {
  const place = Math.min(Math.max(share, 0), 0.9999) * (RAMP.length - 1);
  const [low, high] = RAMP.slice(Math.floor(place));
  return low.map((value, i) => Math.round(value + (high[i] - value) * (place % 1)));
}

// A cleared canvas at the screen's resolution, with data coordinates inside its margins.
function plot(canvas, [x0, x1], [y0, y1], [left, bottom, edge] = [52, 34, 8]) {
  const { clientWidth, clientHeight } = canvas;
  canvas.width = clientWidth * devicePixelRatio;
  canvas.height = clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  const [width, height] = [clientWidth - left - edge, clientHeight - bottom - edge];
  return {
    pen, left, width, height, top: edge, xRange: [x0, x1], yRange: [y0, y1],
    x: (value) => left + ((value - x0) / (x1 - x0)) * width,
    y: (value) => edge + ((y1 - value) / (y1 - y0)) * height,
  };
}

function ticks(range, most) {
  const [low, high] = [Math.min(...range), Math.max(...range)];
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((n) => (high - low) / (n * decade) <= most);
  const values = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) values.push(+(n * step).toPrecision(9));
  return values;
}

function axes({ pen, x, y, left, top, width, height, xRange, yRange }, xLabel, yLabel, yTicks = 6) {
  const label = (text, atX, atY, align) => {
    Object.assign(pen, { fillStyle: colour("faint"), textAlign: align });
    pen.fillText(text, atX, atY);
    pen.fillStyle = colour("line");
  };
  for (const value of ticks(xRange, Math.max(width / 55, 2))) {
    label(value, x(value), top + height + 14, "center");
    pen.fillRect(x(value), top, 1, height);
  }
  for (const value of yTicks ? ticks(yRange, yTicks) : []) {
    label(value, left - 6, y(value) + 4, "right");
    pen.fillRect(left, y(value), width, 1);
  }
  label(xLabel, left + width / 2, top + height + 30, "center");
  pen.save();
  pen.rotate(-Math.PI / 2);
  label(yLabel, -top - height / 2, 10, "center");
  pen.restore();
}

function curve({ pen, x, y, top, height }, points, tone, filled) {
  pen.beginPath();
  for (const [atX, atY] of points) pen.lineTo(x(atX), y(atY));
  Object.assign(pen, { strokeStyle: colour(tone), fillStyle: colour(tone), lineWidth: 1.5 });
  pen.stroke();
  if (!filled) return;
  pen.lineTo(x(points.at(-1)[0]), top + height);
  pen.lineTo(x(points[0][0]), top + height);
  pen.globalAlpha = 0.18;
  pen.fill();
  pen.globalAlpha = 1;
}

// `bands` are where signals belong, in shares of the sample rate from its centre.
export function drawSpectrum(canvas, antenna, range, bands, tone) {
  const area = plot(canvas, [-0.5, 0.5], range, [0, 0, 0]);
  area.pen.fillStyle = colour("line");
  for (const [low, high] of bands) area.pen.fillRect(area.x(low), 0, area.x(high) - area.x(low), area.height);
  const points = (levels) => levels.map((level, i) => [i / levels.length - 0.5, Math.max(level, range[0])]);
  if (!antenna.spectrum_db.length) return;
  curve(area, points(antenna.loudest_db), "faint", false);
  curve(area, points(antenna.spectrum_db), tone, true);
}

// Each channel is a stack of lanes, lowest frequency at the bottom. `names` label them.
export function drawOverlap(canvas, { span_s: span, channels }, names) {
  const several = names.length > 1;
  const used = channels.reduce((sum, { lanes }) => sum + lanes, 0);
  const gap = several ? Math.max(1, used / 25) : 0;
  const area = plot(canvas, span, [0, Math.max(used + gap * channels.length, 12)], [several ? 72 : 52, 34, 8]);
  const { pen, x, y, left, width } = area;
  axes(area, "seconds of signal", several ? "channel (MHz)" : "packets at once", several ? 0 : 6);
  const lane = y(0) - y(1);
  let floor = 0;
  for (const { channel, lanes, bars } of channels) {
    if (several) {
      Object.assign(pen, { fillStyle: colour("faint"), textAlign: "right" });
      pen.fillText(names[channel] ?? channel, left - 6, y(floor + lanes / 2) + 4);
      pen.fillStyle = colour("line");
      pen.fillRect(left, y(floor), width, 1);
    }
    for (const [start, end, place, decoded] of bars) {
      const from = Math.max(x(start), left);
      pen.fillStyle = colour(decoded ? "good" : "error");
      pen.fillRect(from, y(floor + place + 0.8), Math.max(x(end) - from - 1.5, 1.5), 0.8 * lane);
    }
    floor += lanes + gap;
  }
}

export function drawPicture(canvas, pictures, which, profile) {
  const area = plot(canvas, [0, profile.q], [profile.user_slots, 0]);
  axes(area, "bin", "slot");
  if (!pictures) return;
  const image = new ImageData(pictures.bins, pictures.slots);
  [...atob(pictures[which])].forEach((byte, i) => {
    image.data.set([...shade(byte.charCodeAt(0) / 255), 255], 4 * i);
  });
  const cells = new OffscreenCanvas(image.width, image.height);
  cells.getContext("2d").putImageData(image, 0, 0);
  area.pen.imageSmoothingEnabled = false;
  area.pen.drawImage(cells, area.left, area.top, area.width, area.height);
}

export function drawUsers(canvas, users, profile) {
  const delayUs = (1e6 * profile.max_delay_chips) / profile.bandwidth_hz;
  const cfoHz = (profile.max_cfo_bins * profile.bandwidth_hz) / profile.q;
  const column = (i) => users.map((user) => user[i]);
  const around = (limit, values) => {
    const reach = Math.max(1, 1.3 * limit, ...values.map((value) => 1.05 * Math.abs(value)));
    return [-reach, reach];
  };
  const area = plot(canvas, around(delayUs, column(0)), around(cfoHz, column(1)));
  const { pen, x, y } = area;
  axes(area, "delay (µs)", "frequency offset (Hz)");
  pen.strokeStyle = colour("faint");
  pen.setLineDash([4, 4]);
  pen.strokeRect(x(-delayUs), y(cfoHz), x(delayUs) - x(-delayUs), y(-cfoHz) - y(cfoHz));
  const weakest = Math.min(...column(2));
  const spread = Math.max(...column(2), weakest + 6) - weakest;
  for (const [delay, cfo, snr] of users) {
    pen.fillStyle = `rgb(${shade(0.4 + (0.6 * (snr - weakest)) / spread)})`;
    pen.beginPath();
    pen.arc(x(delay), y(cfo), 2, 0, 2 * Math.PI);
    pen.fill();
  }
}

// The axis runs on to the stream's position, so that time without frames shows as a gap.
export function drawHistory(canvas, rows, signalS, things) {
  const start = rows[0]?.[0] ?? 0;
  const most = Math.max(5, ...rows.map((row) => row[1]));
  const area = plot(canvas, [start, Math.max(signalS, start + 1)], [0, 1.15 * most]);
  axes(area, "seconds of signal", things);
  const steps = rows.slice(1).map((row, i) => row[0] - rows[i][0]);
  const usual = steps.toSorted((a, b) => a - b)[steps.length >> 1];
  const runs = [];
  rows.forEach((row, i) => {
    if (i === 0 || steps[i - 1] > 1.8 * usual) runs.push([]);
    runs.at(-1).push(row);
  });
  for (const run of runs) {
    // A lone frame is drawn as a short dash.
    if (run.length === 1) run.push([run[0][0] + (usual ?? 0.1) / 2, ...run[0].slice(1)]);
    curve(area, run.map(([time, found]) => [time, found]), "warning", false);
    curve(area, run.map(([time, , decoded]) => [time, decoded]), "good", true);
  }
}
