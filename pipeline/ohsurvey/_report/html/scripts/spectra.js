// The picture of a fit: a panel and its residuals for each spectrum, all on one velocity axis.

const MARGIN = { l: 78, r: 8, t: 4, b: 40 };
const PIXELS = { strip: 34, underStrip: 36, betweenRows: 7, betweenColumns: 84 };
const RESIDUAL_SHARE = 0.24;

const label = (text, xref, yref, x, y, more) => ({
  text,
  xref,
  yref,
  x,
  y,
  showarrow: false,
  ...more,
});

/** Each component's number above its centre, moved aside where two would collide. */
function componentLabels(fit, view, pixels, xref, yref) {
  let taken = -Infinity;
  return fit.components.flatMap(({ velocity }, number) => {
    if (velocity < view[0] || velocity > view[1]) return [];
    const natural = (velocity * pixels) / (view[1] - view[0]);
    taken = Math.max(natural, taken + 4 + 7 * String(number).length);
    const color = colourOf(number);
    const arrow = {
      showarrow: true,
      arrowhead: 0,
      arrowwidth: 1,
      arrowcolor: color,
      ax: taken - natural,
      ay: -12,
    };
    return label(`<b>${number}</b>`, xref, yref, velocity, 1, {
      ...arrow,
      borderpad: 0,
      font: { color },
    });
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
    shading(
      "Masks",
      fit.masks.map((mask) => [mask.v_min - spectrum.width, mask.v_max + spectrum.width]),
      scale,
      SHADES.masked,
    ),
    {
      name: "Whole band",
      x: broken(spectrum.velocity, gaps),
      y: broken(kept, gaps),
      line: { color: "#8a9099", width: 0.7 },
      hoverinfo: "x",
      xhoverformat: ".1f",
    },
  ];
  figure.add(traces, "x3", "y30", "band");
  const faint = { fixedrange: true, linecolor: "#d5d9de", tickfont: { size: 9, color: "#7a818a" } };
  figure.layout.xaxis3 = axis("", { ...faint, range: band, anchor: "y30" });
  figure.layout.yaxis30 = axis("", {
    ...faint,
    range: scale,
    anchor: "x3",
    domain: [1 - PIXELS.strip / height, 1],
    tickvals: [],
  });
  const style = {
    xanchor: "right",
    xshift: -4,
    align: "right",
    font: { size: 9, color: "#7a818a" },
  };
  figure.layout.annotations.push(
    label(`Whole band<br>${spectrum.line} MHz`, "x3 domain", "y30 domain", 0, 0.5, style),
  );
}

function fitFigure(node, fit, curves, { view, withMasked, marked }) {
  const [width, height] = [
    node.clientWidth - MARGIN.l - MARGIN.r,
    node.clientHeight - MARGIN.t - MARGIN.b,
  ];
  // Up to four spectra are stacked. More go in two columns, with the temperatures on the right.
  const stacked = fit.spectra.length <= 4;
  const columnOf = ({ kind }) => !stacked && (kind === "texp" || kind === "tb");
  const rowOf = (spectrum) => `${spectrum.line}${stacked ? spectrum.kind : ""}`;
  const [rows, columns] = [rowOf, columnOf].map((place) =>
    [...new Set(fit.spectra.map(place))].sort(),
  );
  const top = 1 - (PIXELS.strip + PIXELS.underStrip) / height;
  const gap = PIXELS.betweenRows / height;
  const pitch = (top + gap) / rows.length;
  const across = columns.length > 1 ? (1 - PIXELS.betweenColumns / width) / 2 : 1;
  const figure = {
    traces: [],
    layout: { margin: MARGIN, annotations: [], selectdirection: "h", selections: [] },
    add: (traces, xaxis, yaxis, meta) =>
      figure.traces.push(
        ...traces
          .filter(Boolean)
          .map((trace) => ({ mode: "lines", hoverinfo: "skip", ...trace, xaxis, yaxis, meta })),
      ),
  };
  const numbered = (letter, n) => (n === 1 ? letter : letter + n);

  fit.spectra.forEach((spectrum, i) => {
    const column = columns.indexOf(columnOf(spectrum));
    const [x, y, under] = [numbered("x", column + 1), numbered("y", 2 * i + 1), `y${2 * i + 2}`];
    const upper = top - rows.indexOf(rowOf(spectrum)) * pitch;
    const lower = Math.max(0, upper - pitch + gap);
    const divide = spectrum.model ? lower + RESIDUAL_SHARE * (upper - lower) : lower;
    const scale = scaleOf(spectrum, curves.get(spectrum), view, withMasked);
    const { main, residuals, noise } = panelTraces(
      fit,
      spectrum,
      curves.get(spectrum),
      scale,
      marked,
    );
    const vertical = (title, more) =>
      axis(title, { anchor: x, fixedrange: true, tickfont: { size: 10 }, ...more });
    figure.add(main, x, y, spectrumName(spectrum));
    figure.layout[numbered("yaxis", 2 * i + 1)] = vertical("", {
      range: scale,
      domain: [divide, upper],
      nticks: rows.length > 2 ? 5 : 8,
    });
    if (spectrum.model) {
      const [least, most] = extent(inView(spectrum.velocity, curves.get(spectrum).residuals, view));
      const limit =
        1.1 * Math.max(-least, most, 2.5 * extent(inView(spectrum.velocity, noise, view))[1], 0) ||
        1;
      const tick = Number((limit / 2).toPrecision(1));
      figure.add(residuals, x, under, spectrumName(spectrum));
      figure.layout[`yaxis${2 * i + 2}`] = vertical("", {
        range: [-limit, limit],
        domain: [lower, divide],
        tickvals: [-tick, tick],
        tickfont: { size: 9, color: "#7a818a" },
      });
    }
    const inside = [`${x} domain`, `${y} domain`];
    figure.layout.annotations.push(
      label(`<b>${spectrum.line} MHz</b><br>${KINDS[spectrum.kind]}`, ...inside, 0, 0.5, {
        textangle: -90,
        xanchor: "right",
        xshift: -44,
      }),
      ...(rowOf(spectrum) === rows[0]
        ? componentLabels(fit, view, across * width, x, inside[1])
        : []),
    );
  });
  columns.forEach((_, column) => {
    const place = {
      domain: column ? [1 - across, 1] : [0, across],
      anchor: "free",
      position: 0,
      mirror: "all",
    };
    const grid = { showgrid: true, gridcolor: "#eef0f3", ticks: "outside" };
    figure.layout[numbered("xaxis", column + 1)] = axis("Velocity (km/s)", {
      ...place,
      ...grid,
      range: [...view],
      ...(column && { matches: "x" }),
    });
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
  return plot(
    node,
    traces,
    { ...layout, dragmode },
    {
      plotly_relayout: (change) =>
        Object.keys(change).some((name) => /^xaxis2?\.range/.test(name)) &&
        on.zoom(node.layout.xaxis.range),
      plotly_selected: (event) =>
        event?.range && on.select(event.range.x ?? event.range.x2 ?? event.range.x3),
      plotly_doubleclick: () => on.zoom(null),
      plotly_click: ({ points: [point] }) =>
        point.data.meta === "band" && on.zoom([point.x - half, point.x + half]),
    },
  );
}
