// The picture of a fit: a panel and its residuals for each spectrum, all on one velocity axis.
// Every number comes from `Result.channels`; nothing of the model is computed here.

const MARGIN = { l: 78, r: 8, t: 4, b: 40 };
const PIXELS = { strip: 34, underStrip: 36, betweenRows: 7, betweenColumns: 84 };
const RESIDUAL_SHARE = 0.24;
const SHADES = { masked: "rgba(204,121,167,0.22)", mask: "rgba(213,94,0,0.18)", count: "rgba(0,158,115,0.13)", unfitted: "rgba(0,0,0,0.06)" };

const bandOf = (spectra) => extent(spectra.flatMap(({ velocity }) => [velocity[0], velocity.at(-1)]));
const spectrumName = ({ kind, line }) => `${kind}_${line}`;

/** A range with room around it, or the whole band if that is hardly wider. */
function surroundings(lo, hi, spectra) {
  const band = bandOf(spectra);
  const margin = Math.max(0.2 * (hi - lo), ...spectra.map(({ width }) => 12 * width));
  const view = [Math.max(lo - margin, band[0]), Math.min(hi + margin, band[1])];
  const share = (view[1] - view[0]) / (band[1] - band[0]);
  return share > 0 && share < 0.7 ? view : band;
}

const around = (components, spectra) =>
  surroundings(...extent(components.flatMap((c) => [c.velocity - 2 * c.fwhm, c.velocity + 2 * c.fwhm])), spectra);

/** Fill in what html/fits.py leaves out to save room. */
function complete(spectrum) {
  if (!spectrum.baseline) return;
  const filled = (value) => new Float32Array(spectrum.velocity.length).fill(value);
  if (spectrum.rms.length === 1) spectrum.rms = filled(spectrum.rms[0]);
  spectrum.model ??= spectrum.baseline;
  spectrum.masked ??= filled(0);
  spectrum.unmeasured ??= filled(0);
}

/** The curves of one spectrum, as they are drawn. */
function curvesOf(spectrum) {
  complete(spectrum);
  const { velocity, data, masked, model, unmeasured } = spectrum;
  const where = (values, keep) => values.map((value, i) => (keep(i) ? value : NaN));
  const near = (marked, i) => marked[i - 1] || marked[i] || marked[i + 1];
  const kept = model ? where(data, (i) => !masked[i]) : data;
  const curves = { kept };
  if (model) {
    curves.masked = where(data, (i) => near(masked, i));
    curves.model = where(model, (i) => !unmeasured[i]);
    curves.baseline = where(spectrum.baseline, (i) => !masked[i]);
    curves.unmeasured = where(model, (i) => near(unmeasured, i));
    curves.residuals = kept.map((value, i) => value - model[i]);
  }
  const gaps = upTo(velocity.length).filter((i) => velocity[i] - velocity[i - 1] > 1.9 * spectrum.width);
  return { ...curves, gaps };
}

/** Values with a NaN put in before each gap, which breaks a line where a table had no rows. */
function broken(values, gaps) {
  if (!gaps.length) return values;
  const before = new Set(gaps);
  return Array.from(values).flatMap((value, i) => (before.has(i) ? [NaN, value] : value));
}

function inView(velocity, values, [lo, hi]) {
  return values ? values.filter((_, i) => !(velocity[i + 1] < lo || velocity[i - 1] > hi)) : [];
}

/** The range of a panel. Masked channels, and any model that runs through them, do not set it. */
function scaleOf(spectrum, curves, view, withMasked) {
  const limits = (...many) => extent(many.flatMap((values) => extent(inView(spectrum.velocity, values, view))));
  const choices = [limits(curves.kept, curves.model, withMasked && spectrum.data), limits(spectrum.data), [-1, 1]];
  const [lo, hi] = choices.find(([least, most]) => least <= most);
  const margin = 0.1 * (hi - lo) || 1;
  return [lo - margin, hi + margin];
}

/** Velocity ranges as one trace of shaded strips, which is far quicker than a shape for each. */
function shading(name, ranges, [bottom, top], fillcolor) {
  const x = ranges.flatMap(([lo, hi]) => [lo, lo, hi, hi, lo, NaN]);
  const y = ranges.flatMap(() => [bottom, top, top, bottom, bottom, NaN]);
  return ranges.length > 0 && { name, x, y, fill: "toself", fillcolor, line: { width: 0 } };
}

/** What lies in no segment, and the velocities at which segments meet. */
function cutsOf(fit) {
  const band = bandOf(fit.spectra);
  const channel = Math.max(...fit.spectra.map(({ width }) => width));
  const edges = [band[0], ...fit.segments.flatMap((s) => [s.v_min, s.v_max]), band[1]];
  const between = fit.segments.length ? upTo(edges.length / 2).map((i) => edges.slice(2 * i, 2 * i + 2)) : [];
  const wide = ([lo, hi]) => hi - lo > 2 * channel;
  const cuts = between.slice(1, -1).filter((gap) => !wide(gap));
  const failed = fit.segments.filter(({ rungs }) => !rungs.length).map((s) => [s.v_min, s.v_max]);
  return { unfitted: [...between.filter(wide), ...failed], cuts: cuts.map(([lo, hi]) => (lo + hi) / 2) };
}

function panelTraces(fit, spectrum, curves, scale, marked) {
  const { velocity, line, kind, width } = spectrum;
  const curve = (name, values, style, more) =>
    values?.some(Number.isFinite) && { name, x: broken(velocity, curves.gaps), y: broken(values, curves.gaps), line: style, ...more };
  const steps = (color) => ({ color, width: 1, shape: "hvh" });
  const pointed = { hoverinfo: "x+y", xhoverformat: ".2f", yhoverformat: ".4~g" };
  const masks = fit.masks.filter((mask) => mask.line === line && mask.kind === kind);
  const corrections = (marked.corrections ?? []).filter((c) => !c.line || c.line === line);
  const ranges = (forced) => corrections.filter((c) => isCount(c) === forced).map((c) => c.range);
  const { unfitted, cuts } = cutsOf(fit);
  const components = (spectrum.components ?? []).map(({ start, values }, number) => ({
    name: `Component ${number}`,
    x: velocity.subarray(start, start + values.length),
    y: values.map((value, i) => (spectrum.unmeasured[start + i] ? NaN : value)),
    line: { color: colourOf(number), width: 1.3, dash: "5px,2px" },
    opacity: marked.reject?.includes(number) ? 0.25 : 1,
  }));
  const main = [
    shading("Not fitted", unfitted, scale, SHADES.unfitted),
    shading("Masks", masks.map((mask) => [mask.v_min - width / 2, mask.v_max + width / 2]), scale, SHADES.masked),
    shading("To mask", ranges(false), scale, SHADES.mask),
    shading("To count", ranges(true), scale, SHADES.count),
    cuts.length > 0 && { name: "Cuts", x: cuts.flatMap((v) => [v, v, NaN]), y: cuts.flatMap(() => [...scale, NaN]), line: { color: "#888", width: 1, dash: "dot" } },
    curve("Masked", curves.masked, steps("#b0568a"), pointed),
    curve("Data", curves.kept, steps(COLOURS.data), pointed),
    curve("Baseline", curves.baseline, { color: "#8a9099", width: 1, dash: "dashdot" }),
    ...components,
    curve("Not measured", curves.unmeasured, { color: COLOURS.model, width: 1, dash: "dot" }),
    curve("Model", curves.model, { color: COLOURS.model, width: 1.7 }),
  ];
  const noise = spectrum.rms?.map((value, i) => (Number.isFinite(curves.kept[i]) && Number.isFinite(value) ? value : 0));
  const strip = (name, y) => y && { name, x: velocity, y, line: { width: 0, shape: "hvh" }, fill: "tozeroy", fillcolor: "#d3dfea" };
  const residuals = [strip("rms", noise), strip("−rms", noise?.map((value) => -value)), curve("Residuals", curves.residuals, steps(COLOURS.data), pointed)];
  return { main, residuals, noise };
}

const label = (text, xref, yref, x, y, more) => ({ text, xref, yref, x, y, showarrow: false, ...more });

/** Each component's number above its centre, moved aside where two would collide. */
function componentLabels(fit, view, pixels, xref, yref) {
  let taken = -Infinity;
  return fit.components.flatMap(({ velocity }, number) => {
    if (velocity < view[0] || velocity > view[1]) return [];
    const natural = (velocity * pixels) / (view[1] - view[0]);
    taken = Math.max(natural, taken + 4 + 7 * String(number).length);
    const color = colourOf(number);
    const arrow = { showarrow: true, arrowhead: 0, arrowwidth: 1, arrowcolor: color, ax: taken - natural, ay: -12 };
    return label(`<b>${number}</b>`, xref, yref, velocity, 1, { ...arrow, borderpad: 0, font: { color } });
  });
}

/** The whole band of one line, on an axis of its own, with the part that is enlarged below. */
function addStrip(figure, fit, curves, view, height) {
  const rank = ({ kind, line }) => 4 * (kind !== "texp") + 2 * (line === 1667) + (line === 1665);
  const spectrum = fit.spectra.reduce((best, next) => (rank(next) > rank(best) ? next : best));
  const { kept, gaps } = curves.get(spectrum);
  const band = bandOf(fit.spectra);
  const scale = scaleOf(spectrum, { kept }, band);
  const traces = [
    view[1] - view[0] < band[1] - band[0] && shading("Enlarged", [view], scale, "#fbefc0"),
    shading("Masks", fit.masks.map((mask) => [mask.v_min - spectrum.width, mask.v_max + spectrum.width]), scale, SHADES.masked),
    { name: "Whole band", x: broken(spectrum.velocity, gaps), y: broken(kept, gaps), line: { color: "#8a9099", width: 0.7 }, hoverinfo: "x", xhoverformat: ".1f" },
  ];
  figure.add(traces, "x3", "y30", "band");
  const faint = { fixedrange: true, linecolor: "#d5d9de", tickfont: { size: 9, color: "#7a818a" } };
  figure.layout.xaxis3 = axis("", { ...faint, range: band, anchor: "y30" });
  figure.layout.yaxis30 = axis("", { ...faint, range: scale, anchor: "x3", domain: [1 - PIXELS.strip / height, 1], tickvals: [] });
  const style = { xanchor: "right", xshift: -4, align: "right", font: { size: 9, color: "#7a818a" } };
  figure.layout.annotations.push(label(`Whole band<br>${spectrum.line} MHz`, "x3 domain", "y30 domain", 0, 0.5, style));
}

function fitFigure(node, fit, curves, { view, withMasked, marked }) {
  const [width, height] = [node.clientWidth - MARGIN.l - MARGIN.r, node.clientHeight - MARGIN.t - MARGIN.b];
  // Up to four spectra are stacked. More go in two columns, with the temperatures on the right.
  const stacked = fit.spectra.length <= 4;
  const columnOf = ({ kind }) => !stacked && (kind === "texp" || kind === "tb");
  const rowOf = (spectrum) => `${spectrum.line}${stacked ? spectrum.kind : ""}`;
  const [rows, columns] = [rowOf, columnOf].map((place) => [...new Set(fit.spectra.map(place))].sort());
  const top = 1 - (PIXELS.strip + PIXELS.underStrip) / height;
  const gap = PIXELS.betweenRows / height;
  const pitch = (top + gap) / rows.length;
  const across = columns.length > 1 ? (1 - PIXELS.betweenColumns / width) / 2 : 1;
  const figure = {
    traces: [],
    layout: { margin: MARGIN, annotations: [], selectdirection: "h", selections: [] },
    add: (traces, xaxis, yaxis, meta) =>
      figure.traces.push(...traces.filter(Boolean).map((trace) => ({ mode: "lines", hoverinfo: "skip", ...trace, xaxis, yaxis, meta }))),
  };
  const numbered = (letter, n) => (n === 1 ? letter : letter + n);

  fit.spectra.forEach((spectrum, i) => {
    const column = columns.indexOf(columnOf(spectrum));
    const [x, y, under] = [numbered("x", column + 1), numbered("y", 2 * i + 1), `y${2 * i + 2}`];
    const upper = top - rows.indexOf(rowOf(spectrum)) * pitch;
    const lower = Math.max(0, upper - pitch + gap);
    const divide = spectrum.model ? lower + RESIDUAL_SHARE * (upper - lower) : lower;
    const scale = scaleOf(spectrum, curves.get(spectrum), view, withMasked);
    const { main, residuals, noise } = panelTraces(fit, spectrum, curves.get(spectrum), scale, marked);
    const vertical = (title, more) => axis(title, { anchor: x, fixedrange: true, tickfont: { size: 10 }, ...more });
    figure.add(main, x, y, spectrumName(spectrum));
    figure.layout[numbered("yaxis", 2 * i + 1)] = vertical("", { range: scale, domain: [divide, upper], nticks: rows.length > 2 ? 5 : 8 });
    if (spectrum.model) {
      const [least, most] = extent(inView(spectrum.velocity, curves.get(spectrum).residuals, view));
      const limit = 1.1 * Math.max(-least, most, 2.5 * extent(inView(spectrum.velocity, noise, view))[1], 0) || 1;
      const tick = Number((limit / 2).toPrecision(1));
      figure.add(residuals, x, under, spectrumName(spectrum));
      figure.layout[`yaxis${2 * i + 2}`] = vertical("", { range: [-limit, limit], domain: [lower, divide], tickvals: [-tick, tick], tickfont: { size: 9, color: "#7a818a" } });
    }
    const inside = [`${x} domain`, `${y} domain`];
    figure.layout.annotations.push(
      label(`<b>${spectrum.line} MHz</b><br>${KINDS[spectrum.kind]}`, ...inside, 0, 0.5, { textangle: -90, xanchor: "right", xshift: -44 }),
      ...(rowOf(spectrum) === rows[0] ? componentLabels(fit, view, across * width, x, inside[1]) : []),
    );
  });
  columns.forEach((_, column) => {
    const place = { domain: column ? [1 - across, 1] : [0, across], anchor: "free", position: 0, mirror: "all" };
    const grid = { showgrid: true, gridcolor: "#eef0f3", ticks: "outside" };
    figure.layout[numbered("xaxis", column + 1)] = axis("Velocity (km/s)", { ...place, ...grid, range: [...view], ...(column && { matches: "x" }) });
  });
  addStrip(figure, fit, curves, view, height);
  return figure;
}

const knownCurves = new WeakMap();

/** `state` holds the view, the tool and the marks; `on` what a zoom and a selection then do. */
function drawSpectra(node, fit, state, on) {
  for (const spectrum of fit.spectra) {
    if (!knownCurves.has(spectrum)) knownCurves.set(spectrum, curvesOf(spectrum));
  }
  const { traces, layout } = fitFigure(node, fit, knownCurves, state);
  const dragmode = ["zoom", "pan"].includes(state.tool) ? state.tool : "select";
  const half = (state.view[1] - state.view[0]) / 2;
  return plot(node, traces, { ...layout, dragmode }, {
    plotly_relayout: (change) => Object.keys(change).some((name) => /^xaxis2?\.range/.test(name)) && on.zoom(node.layout.xaxis.range),
    plotly_selected: (event) => event?.range && on.select(event.range.x ?? event.range.x2 ?? event.range.x3),
    plotly_doubleclick: () => on.zoom(null),
    plotly_click: ({ points: [point] }) => point.data.meta === "band" && on.zoom([point.x - half, point.x + half]),
  });
}
