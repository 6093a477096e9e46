// The traces of one spectrum's panel. Every number comes from `Result.channels`; nothing of the
// model is computed here.

const SHADES = {
  masked: "rgba(204,121,167,0.22)",
  mask: "rgba(213,94,0,0.18)",
  count: "rgba(0,158,115,0.13)",
  unfitted: "rgba(0,0,0,0.06)",
};

const bandOf = (spectra) =>
  extent(spectra.flatMap(({ velocity }) => [velocity[0], velocity.at(-1)]));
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
  surroundings(
    ...extent(components.flatMap((c) => [c.velocity - 2 * c.fwhm, c.velocity + 2 * c.fwhm])),
    spectra,
  );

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
  const gaps = upTo(velocity.length).filter(
    (i) => velocity[i] - velocity[i - 1] > 1.9 * spectrum.width,
  );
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
  const limits = (...many) =>
    extent(many.flatMap((values) => extent(inView(spectrum.velocity, values, view))));
  const choices = [
    limits(curves.kept, curves.model, withMasked && spectrum.data),
    limits(spectrum.data),
    [-1, 1],
  ];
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
  const between = fit.segments.length
    ? upTo(edges.length / 2).map((i) => edges.slice(2 * i, 2 * i + 2))
    : [];
  const wide = ([lo, hi]) => hi - lo > 2 * channel;
  const cuts = between.slice(1, -1).filter((gap) => !wide(gap));
  const failed = fit.segments.filter(({ rungs }) => !rungs.length).map((s) => [s.v_min, s.v_max]);
  return {
    unfitted: [...between.filter(wide), ...failed],
    cuts: cuts.map(([lo, hi]) => (lo + hi) / 2),
  };
}

function panelTraces(fit, spectrum, curves, scale, marked) {
  const { velocity, line, kind, width } = spectrum;
  const curve = (name, values, style, more) =>
    values?.some(Number.isFinite) && {
      name,
      x: broken(velocity, curves.gaps),
      y: broken(values, curves.gaps),
      line: style,
      ...more,
    };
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
    shading(
      "Masks",
      masks.map((mask) => [mask.v_min - width / 2, mask.v_max + width / 2]),
      scale,
      SHADES.masked,
    ),
    shading("To mask", ranges(false), scale, SHADES.mask),
    shading("To count", ranges(true), scale, SHADES.count),
    cuts.length > 0 && {
      name: "Cuts",
      x: cuts.flatMap((v) => [v, v, NaN]),
      y: cuts.flatMap(() => [...scale, NaN]),
      line: { color: "#888", width: 1, dash: "dot" },
    },
    curve("Masked", curves.masked, steps("#b0568a"), pointed),
    curve("Data", curves.kept, steps(COLOURS.data), pointed),
    curve("Baseline", curves.baseline, { color: "#8a9099", width: 1, dash: "dashdot" }),
    ...components,
    curve("Not measured", curves.unmeasured, { color: COLOURS.model, width: 1, dash: "dot" }),
    curve("Model", curves.model, { color: COLOURS.model, width: 1.7 }),
  ];
  const noise = spectrum.rms?.map((value, i) =>
    Number.isFinite(curves.kept[i]) && Number.isFinite(value) ? value : 0,
  );
  const strip = (name, y) =>
    y && {
      name,
      x: velocity,
      y,
      line: { width: 0, shape: "hvh" },
      fill: "tozeroy",
      fillcolor: "#d3dfea",
    };
  const residuals = [
    strip("rms", noise),
    strip(
      "−rms",
      noise?.map((value) => -value),
    ),
    curve("Residuals", curves.residuals, steps(COLOURS.data), pointed),
  ];
  return { main, residuals, noise };
}
