// The map viewer: it draws the map from its numbers, so that the reader can stretch it and measure it.

async function inflate(text) {
  const packed = atob(text);
  const bytes = new Uint8Array(packed.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = packed.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const halves = new Uint8Array(await new Response(stream).arrayBuffer());
  const codes = new Uint16Array(halves.length / 2);
  for (let i = 0; i < codes.length; i++) codes[i] = halves[i] + 256 * halves[codes.length + i];
  return codes;
}

// This undoes `encode` in readings.py. Both functions take a plane and a pixel, and give NaN where there are no data.
async function decode({ shape, zero, values, errors }) {
  const [valueCodes, errorCodes] = await Promise.all([inflate(values.bytes), inflate(errors.bytes)]);
  const size = shape[1] * shape[2];
  for (let i = 0; i < errorCodes.length; i++) errorCodes[i] += (i < size ? 0 : errorCodes[i - size]) - zero;
  return {
    value(plane, pixel) {
      const at = plane * size + pixel;
      return errorCodes[at] ? values.scales[plane] * Math.sinh((valueCodes[at] - zero) / values.steps) : NaN;
    },
    error(plane, pixel) {
      const code = errorCodes[plane * size + pixel];
      return code ? errors.scales[plane] * Math.exp((code - 1) / errors.steps) : NaN;
    },
  };
}

// The same as `Projection.to_sky_deg` in sky_frame.py.
function toSky({ is_tangent, reference_deg, reference_pixel, steps_deg }, x, y) {
  const radian = Math.PI / 180;
  let lon = (x - reference_pixel[0]) * steps_deg[0];
  let lat = (y - reference_pixel[1]) * steps_deg[1];
  if (is_tangent) {
    const [east, north, lat0] = [lon * radian, lat * radian, reference_deg[1] * radian];
    const along = Math.cos(lat0) - north * Math.sin(lat0);
    lon = Math.atan2(east, along) / radian;
    lat = Math.atan2(Math.sin(lat0) + north * Math.cos(lat0), Math.hypot(east, along)) / radian;
  }
  return [(((reference_deg[0] + lon) % 360) + 360) % 360, lat];
}

const minus = (text) => text.replace(/^-/, "−");
const brief = (value, digits = 3) => minus(String(Number(value.toPrecision(digits))));

// A bright value is stored to about four digits, so it gets no more, however small its error.
function withError(value, error) {
  const decimals = Math.min(1 - Math.floor(Math.log10(error)), 3 - Math.floor(Math.log10(Math.abs(value))));
  return `${minus(value.toFixed(Math.min(Math.max(decimals, 0), 12)))} ± ${brief(error, 2)}`;
}

function roundValues(low, high, about) {
  const rough = (high - low) / about;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= 0.999 * rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step + 0);
}

// Each stretch gives a rising function of the value, for a range and a value that is typical of the noise.
const STRETCHES = {
  linear: () => (value) => value,
  asinh: (low, high, noise) => (value) => Math.asinh(value / (3 * noise)),
  sqrt: (low) => (value) => Math.sqrt(Math.max(value - low, 0)),
  log: (low, high) => (value) => Math.log1p((1000 * Math.max(value - low, 0)) / (high - low)),
};

// Draws values with error bars against the planes' places, and calls `choose` with the plane that is clicked.
function drawChart(svg, places, points, current, choose) {
  const [width, height, left, right, top, bottom] = [svg.clientWidth || 400, 170, 50, 14, 8, 20];
  const add = (name, attributes, text = "") => {
    const element = svg.appendChild(document.createElementNS(svg.namespaceURI, name));
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    element.textContent = text;
  };
  svg.replaceChildren();
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const known = points.map((point, plane) => ({ ...point, plane })).filter(({ value }) => Number.isFinite(value));
  if (!known.length) return add("text", { x: width / 2, y: height / 2, class: "middle" }, "No data here");
  const margin = Math.abs(places[1] - places[0]) / 2;
  const [first, last] = [Math.min(...places) - margin, Math.max(...places) + margin];
  const low = Math.min(0, ...known.map(({ value, error }) => value - error));
  const high = Math.max(0, ...known.map(({ value, error }) => value + error));
  const x = (place) => left + ((width - left - right) * (place - first)) / (last - first);
  const y = (value) => top + ((height - top - bottom) * (high - value)) / (high - low);
  for (const value of roundValues(low, high, 5)) {
    add("path", { d: `M${left} ${y(value)}H${width - right}`, class: value ? "rule" : "zero" });
    add("text", { x: left - 5, y: y(value) + 4, class: "end" }, brief(value));
  }
  for (const place of roundValues(first, last, 6)) add("text", { x: x(place), y: height - 4, class: "middle" }, brief(place, 7));
  add("path", { d: `M${x(places[current])} ${top}V${height - bottom}`, class: "current" });
  const bars = known.map(({ plane, value, error }) => `M${x(places[plane])} ${y(value - error)}V${y(value + error)}`);
  add("path", { d: bars.join(""), class: "error" });
  for (const { plane, value, is_significant } of known) {
    const look = is_significant === false ? "point faint" : "point";
    add("circle", { cx: x(places[plane]), cy: y(value), r: places.length > 40 ? 1.6 : 3.5, class: look });
  }
  svg.onclick = (event) => {
    const box = svg.getBoundingClientRect();
    const distances = places.map((place) => Math.abs(x(place) - ((event.clientX - box.left) * width) / box.width));
    choose(distances.indexOf(Math.min(...distances)));
  };
}

async function startViewer(viewer) {
  const find = (selector) => viewer.querySelector(selector);
  const data = JSON.parse(find("#map-data").textContent);
  const sky = await decode(data.readings);
  const [nPlanes, nRows, nColumns] = data.readings.shape;
  const { binning, peaks, unit } = data;
  const [slider, canvas, area] = [find("input[type=range]"), find("canvas"), find("#panel-map .sky")];
  const [stretch, range, lowBox, highBox] = ["stretch", "range", "low", "high"].map((name) => find(`[name=${name}]`));
  const plane = () => (slider ? Number(slider.value) : 0);
  const pixelAt = ({ x, y }) => Math.floor((y + 0.5) / binning) * nColumns + Math.floor((x + 0.5) / binning);
  const position = ([lon, lat]) => `${data.axes[0]} ${lon.toFixed(4)}°, ${data.axes[1]} ${minus(lat.toFixed(4))}°`;
  const brightest = peaks.filter(Boolean).sort((a, b) => b.value / b.error - a.value / a.error)[0];
  let picked = brightest ? pixelAt(brightest) : 0;
  let hovered = null;
  [canvas.width, canvas.height] = [nColumns, nRows];

  // The middle of a drawn pixel, in the frame's pixels. The last one of a row or column may be only partly filled.
  function middleOf(pixel) {
    const middle = (index, length) => (index * binning + Math.min((index + 1) * binning, length) - 1) / 2;
    return { x: middle(pixel % nColumns, data.size[0]), y: middle(Math.floor(pixel / nColumns), data.size[1]) };
  }

  function placeOf(pixel) {
    const { x, y } = middleOf(pixel);
    return position(toSky(data.projection, data.origin[0] + x, data.origin[1] + y));
  }

  function mark(element, point) {
    element.hidden = !point;
    if (!point) return;
    element.style.left = `${(100 * (point.x + 0.5)) / data.size[0]}%`;
    element.style.bottom = `${(100 * (point.y + 0.5)) / data.size[1]}%`;
  }

  function limits(values) {
    if (range.value === "noise") return [-4 * data.noise, 4 * data.noise];
    if (range.value === "own") return [lowBox.valueAsNumber, highBox.valueAsNumber];
    if (range.value === "peak") return [-3 * data.noise, Math.max(peaks[plane()]?.value ?? 0, 3 * data.noise)];
    if (range.value === "common") return data.limits;
    let [low, high] = [Infinity, -Infinity];
    for (const value of values) [low, high] = [value < low ? value : low, value > high ? value : high];
    return low < high ? [low, high] : data.limits;
  }

  function drawColourBar(low, high, share, colours, nBelow, nAbove) {
    const bar = find("#panel-map .colour-bar");
    bar.style.background = `linear-gradient(to right, ${colours.filter((_, i) => i % 6 === 0).map((rgb) => `rgb(${rgb})`)})`;
    const ticks = [[0, (nBelow ? "≤ " : "") + brief(low)], [1, (nAbove ? "≥ " : "") + brief(high)]];
    const spans = stretch.value === "linear" ? [1] : [1, 0.3, 0.1, 0.03, 0.01];
    for (const value of [0, ...spans.flatMap((part) => roundValues(low, low + part * (high - low), 4))]) {
      const isClear = ticks.every(([at]) => Math.abs(share(value) - at) * bar.clientWidth > 48);
      if (isClear && value > low && value < high) ticks.push([share(value), brief(value)]);
    }
    bar.replaceChildren(...ticks.map(([at, label]) => {
      const tick = Object.assign(document.createElement("span"), { className: "x", textContent: label });
      tick.style.left = `${100 * at}%`;
      return tick;
    }));
    const beyond = nBelow + nAbove ? `; beyond the scale: ${nBelow} pixels below, ${nAbove} above` : "";
    find("#panel-map .unit").textContent = `${unit}, ${stretch.value} stretch${beyond}`;
  }

  function drawMap() {
    const values = new Float64Array(nRows * nColumns);
    for (let pixel = 0, shown = plane(); pixel < values.length; pixel++) values[pixel] = sky.value(shown, pixel);
    const [low, high] = limits(values);
    for (const box of [lowBox, highBox]) box.setCustomValidity(low < high ? "" : "The range must rise.");
    if (!(low < high)) return;
    if (range.value !== "own") [lowBox.value, highBox.value] = [low, high].map((value) => Number(value.toPrecision(3)));
    const stretched = STRETCHES[stretch.value](low, high, data.noise);
    const [start, end] = [stretched(low), stretched(high)];
    const share = (value) => (stretched(value) - start) / (end - start);
    const isCentred = low === -high && ["linear", "asinh"].includes(stretch.value);
    const colours = isCentred ? data.palettes.centred : data.palettes.rising;
    const image = new ImageData(nColumns, nRows);
    let [nBelow, nAbove] = [0, 0];
    values.forEach((value, pixel) => {
      if (Number.isNaN(value)) return;
      // The values are rounded, so one that lies at an end of the scale may seem to be just beyond it.
      const [fraction, slack] = [share(value), 2e-3 * (high - low)];
      nBelow += value < low - slack;
      nAbove += value > high + slack;
      const at = 4 * ((nRows - 1 - Math.floor(pixel / nColumns)) * nColumns + (pixel % nColumns));
      image.data.set(colours[Math.round(Math.min(Math.max(fraction, 0), 1) * (colours.length - 1))], at);
      image.data[at + 3] = 255;
    });
    canvas.getContext("2d").putImageData(image, 0, 0);
    drawColourBar(low, high, share, colours, nBelow, nAbove);
  }

  function readOut() {
    const pixel = hovered ?? picked;
    const [value, error] = [sky.value(plane(), pixel), sky.error(plane(), pixel)];
    const reading = Number.isNaN(value) ? "no data" : `${withError(value, error)} ${unit}`;
    find("#read-out").textContent = `${placeOf(pixel)}: ${reading}`;
  }

  function drawReadings() {
    const peak = peaks[plane()];
    const what = peak?.is_significant ? "Peak" : "No source; highest signal to noise";
    find("#peak").textContent = peak
      ? `${what}: ${withError(peak.value, peak.error)} ${unit} at ${position([peak.lon_deg, peak.lat_deg])}`
      : "This plane has no data.";
    mark(find(".peak-mark"), peak);
    mark(find(".picked-mark"), slider && middleOf(picked));
    readOut();
    if (!slider) return;
    const choose = (index) => {
      slider.value = index;
      slider.dispatchEvent(new Event("input"));
    };
    const spectrum = Array.from({ length: nPlanes }, (_, index) => ({
      value: sky.value(index, picked),
      error: sky.error(index, picked),
    }));
    find("#spectrum-place").textContent = placeOf(picked);
    drawChart(find("#peak-chart"), data.places, peaks, plane(), choose);
    drawChart(find("#spectrum-chart"), data.places, spectrum, plane(), choose);
  }

  function pixelUnder(event) {
    const box = area.getBoundingClientRect();
    const within = (share, length) => Math.min(Math.max(Math.floor(share * length), 0), length - 1);
    const [right, up] = [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
    return pixelAt({ x: within(right, data.size[0]), y: within(up, data.size[1]) });
  }

  const on = (element, kind, act) => element?.addEventListener(kind, act);
  const redraw = () => (drawMap(), drawReadings());
  on(area, "pointermove", (event) => ((hovered = pixelUnder(event)), readOut()));
  on(area, "pointerleave", () => ((hovered = null), readOut()));
  on(area, "click", (event) => ((picked = pixelUnder(event)), drawReadings()));
  for (const box of [lowBox, highBox]) on(box, "input", () => ((range.value = "own"), drawMap()));
  for (const choice of [stretch, range]) on(choice, "change", drawMap);
  on(find("[name=grid]"), "change", (event) => viewer.classList.toggle("no-grid", !event.target.checked));
  on(slider, "input", redraw);
  on(window, "resize", redraw);
  viewer.classList.add("live");
  redraw();
}

const mapViewer = document.querySelector("#map-viewer");
if (mapViewer) startViewer(mapViewer);
