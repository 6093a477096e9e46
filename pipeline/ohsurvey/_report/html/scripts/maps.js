// Maps of the listed sightlines, in which a click opens a fit, and the histograms of the whole run.

const MOST_POINTS = 3000; // beyond this many in view, a map is an image whose cells stand for them
const CELLS = 140;
const MAP_COLOURS = {
  snr: { title: "S/N", scale: "Viridis", log: true },
  velocity: { title: "v (km/s)", scale: "Portland" },
  components: { title: "Components", scale: "Viridis" },
};

/** Moves longitudes by whole turns, so that a field across 0° stays in one piece. */
function unwrapper(longitudes) {
  const known = Float64Array.from(longitudes.filter((l) => l !== null)).sort();
  let [first, widest] = [known[0], known[0] + 360 - known.at(-1)];
  known.forEach((l, i) => {
    if (l - known[i - 1] > widest) [first, widest] = [l, l - known[i - 1]];
  });
  const across = first > known[0];
  return (l) => (across && l >= first ? l - 360 : l);
}

function padded([lo, hi], least) {
  const margin = Math.max(0.04 * (hi - lo), least);
  return [lo - margin, hi + margin];
}

/** For each cell of an image, the last of the points in it. The cells are no finer than the points. */
function cellsOf(points, [left, right, bottom, top]) {
  const n = Math.min(CELLS, Math.floor(0.7 * Math.sqrt(points.length)));
  const cells = upTo(n).map(() => Array(n).fill(null));
  const index = (value, lo, hi) => Math.min(n - 1, Math.floor(((value - lo) / (hi - lo)) * n));
  for (const point of points)
    cells[index(point.y, bottom, top)][index(point.x, left, right)] = point;
  const [dx, dy] = [(right - left) / n, (top - bottom) / n];
  return {
    cells,
    place: { type: "heatmap", x0: left + dx / 2, dx, y0: bottom + dy / 2, dy, hoverongaps: false },
  };
}

/** Points are {x, y, row, value, v}, the most interesting last. A value of null is drawn grey. */
function mapTraces(points, colour) {
  const [cmin, cmax] = extent(points.map(({ value }) => value));
  const ticks =
    colour.log &&
    cmin <= cmax &&
    (logTicks(cmin, cmax) ?? [cmin, cmax].map((end) => Number((10 ** end).toPrecision(3))));
  const colorbar = {
    title: { text: colour.title, side: "right" },
    thickness: 10,
    outlinewidth: 0,
    xpad: 4,
    ...(ticks && { tickvals: ticks.map(Math.log10), ticktext: ticks.map(String) }),
  };
  const scale = { colorscale: colour.scale, reversescale: colour.scale === "Viridis", colorbar };
  if (points.length > MOST_POINTS) {
    const box = [
      ...padded(extent(points.map(({ x }) => x)), 1e-6),
      ...padded(extent(points.map(({ y }) => y)), 1e-6),
    ];
    const { cells, place } = cellsOf(points, box);
    const layer = (value) => cells.map((line) => line.map((point) => point && value(point)));
    const grey = {
      colorscale: [
        [0, COLOURS.grey],
        [1, COLOURS.grey],
      ],
      showscale: false,
    };
    return [
      {
        ...place,
        ...grey,
        z: layer(() => 1),
        hoverinfo: "none",
        meta: { at: ([j, i]) => cells[j][i] },
      },
      {
        ...place,
        ...scale,
        z: layer(({ value }) => value),
        hoverinfo: "skip",
        showscale: cmin <= cmax,
      },
    ];
  }
  const size = Math.max(4, Math.min(10, 300 / Math.sqrt(points.length)));
  const trace = (name, chosen, marker) => {
    const own = points.filter(chosen);
    const [x, y, color] = ["x", "y", "value"].map((field) => own.map((point) => point[field]));
    return {
      name,
      x,
      y,
      mode: "markers",
      marker: { size, color, ...marker },
      hoverinfo: "none",
      showlegend: Boolean(name),
      meta: { at: (i) => own[i] },
    };
  };
  const blank = (test) => (point) => point.value === null && test(point.row);
  const stroke = (symbol, color) => ({ symbol, color, line: { color, width: 1.5 } });
  return [
    trace("Nothing found", blank(SHOW.empty), { color: COLOURS.grey }),
    trace("No data to fit", blank(SHOW.unfitted), stroke("cross-thin", COLOURS.ink)),
    trace("Failed", blank(SHOW.failed), stroke("x-thin", COLOURS.model)),
    trace("", ({ value }) => value !== null, {
      ...scale,
      showscale: true,
      line: { color: "#00000055", width: 0.5 },
    }),
  ].filter(({ x }) => x.length);
}

/** `choice` names the part of the address that holds this map's zoom. */
function drawMap(choice, points, colour, title, isSky) {
  const node = byId(choice);
  // One source far off the map would shrink the field to a dot.
  const framing = points.filter(({ row }) => sightlines.status[row] !== "off_map");
  const whole = ["x", "y"].flatMap((field) =>
    padded(extent((framing.length ? framing : points).map((p) => p[field])), 0.002),
  );
  const box = numbersIn(here[choice], 4) ?? (points.length ? whole : [0, 1, 0, 1]);
  const [left, right, bottom, top] = box;
  const seen =
    points.length > MOST_POINTS
      ? points.filter(({ x, y }) => x >= left && x <= right && y >= bottom && y <= top)
      : points;
  const stretch = 1 / Math.cos((Math.min(80, Math.abs(bottom + top) / 2) * Math.PI) / 180);
  const layout = {
    margin: { l: 62, r: 10, t: 34, b: 40 },
    xaxis: axis("Galactic longitude (deg)", { range: [right, left], tickformat: ".9~g" }),
    yaxis: axis(title, {
      range: [bottom, top],
      ...(isSky && { scaleanchor: "x", scaleratio: stretch }),
    }),
    showlegend: true,
    legend: LEGEND_ABOVE,
  };
  const traces = mapTraces(seen, colour);
  const finders = traces.map(({ meta }) => meta?.at);
  const pointed = ({ points: [at] }) => finders[at.curveNumber]?.(at.pointNumber);
  const zoom = (zoomed) => {
    record({ [choice]: zoomed && asText(zoomed) });
    drawMap(choice, points, colour, title, isSky);
  };
  return plot(
    node,
    traces.map(({ meta, ...trace }) => trace),
    layout,
    {
      plotly_click: (event) => pointed(event) && location.assign(fitAddress(pointed(event).row)),
      plotly_hover: (event) => pointed(event) && pointAt(event.event, pointed(event).row),
      plotly_unhover: hideTip,
      plotly_doubleclick: () => zoom(null),
      plotly_relayout: (change) =>
        Object.keys(change).some((name) => name.includes(".range")) &&
        zoom([...extent(node.layout.xaxis.range), ...extent(node.layout.yaxis.range)]),
    },
  );
}

function pointAt(event, row) {
  const { name, snr, status } = sightlines;
  const outcome =
    snr[row] === null
      ? SHOW.empty(row)
        ? "nothing found"
        : status[row]
      : `S/N ${fixed(snr[row], 1)}`;
  showTip(event, element("b", {}, name[row]), ` ${outcome}`);
}

async function drawMaps(isCurrent) {
  const [clouds] = await Promise.all([loadData("clouds"), loadPlotly()]);
  if (!isCurrent()) return;
  const { glon, glat, snr } = sightlines;
  const by = Object.hasOwn(MAP_COLOURS, here.colour) ? here.colour : "snr";
  Object.assign(byId("colour"), {
    value: by,
    onchange: ({ target }) => amend({ colour: target.value }),
  });
  const unwrapped = unwrapper(glon);
  const rows = listedRows()
    .filter((row) => glon[row] !== null)
    .sort((a, b) => (snr[a] ?? 0) - (snr[b] ?? 0));
  const scaled = MAP_COLOURS[by].log ? (value) => Math.log10(Math.max(value, 1)) : (value) => value;
  const value = (row) => (SHOW.detected(row) ? scaled(sightlines[by][row]) : null);
  const sky = rows.map((row) => ({
    row,
    x: unwrapped(glon[row]),
    y: glat[row],
    value: value(row),
  }));
  const listed = new Set(rows);
  const components = upTo(clouds.row.length)
    .filter((i) => listed.has(clouds.row[i]))
    .map((i) => ({
      row: clouds.row[i],
      x: unwrapped(glon[clouds.row[i]]),
      y: clouds.velocity[i],
      value: Math.log10(Math.max(clouds.snr[i], 1)),
    }))
    .sort((a, b) => a.value - b.value);
  fill(
    byId("mapped"),
    `${counted(rows.length, "sightline")} and ${counted(components.length, "component")}.`,
  );
  await drawMap("sky", sky, MAP_COLOURS[by], "Galactic latitude (deg)", true);
  await drawMap("lv", components, MAP_COLOURS.snr, "Velocity (km/s)", false);
}

async function drawHistograms(isCurrent) {
  if (!about.histograms.length) return;
  await loadPlotly();
  if (!isCurrent()) return;
  const nodes = byId("histograms").children;
  for (const [i, { title, noun, log, edges, counts }] of about.histograms.entries()) {
    const steps = {
      x: [edges[0], ...edges],
      y: [0, ...counts, 0],
      mode: "lines",
      line: { shape: "hv", width: 0 },
      fill: "tozeroy",
      fillcolor: "#3d8fc0",
      hoverinfo: "skip",
    };
    const layout = {
      margin: { l: 52, r: 10, t: 8, b: 42 },
      xaxis: axis(title, {
        type: log ? "log" : "linear",
        tickvals: log ? logTicks(Math.log10(edges[0]), Math.log10(edges.at(-1))) : null,
      }),
      yaxis: axis(noun, { rangemode: "tozero" }),
    };
    await plot(nodes[i], [steps], layout, {}, { staticPlot: true });
  }
}
