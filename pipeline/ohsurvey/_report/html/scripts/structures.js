// The structures that `ohsurvey link` found: their list, and the maps and spectra of one.

let structures;

async function loadStructures() {
  if (about.structures) structures ??= await loadData("structures");
}

const structureAddress = (number) =>
  addressOf({
    view: "structures",
    structure: number,
    by: here.by,
    page: here.page,
    size: here.size,
  });
const structureLink = (number) =>
  element("a", { className: "name", href: structureAddress(number) }, `Structure ${number}`);
const structureFlags = (number) => flagChips(structures.flags[number], about.structures.flags);

/** The structures of which a sightline is a member. */
function structureLinks(row) {
  const own = upTo(structures?.members.length ?? 0).filter((number) =>
    structures.members[number].includes(row),
  );
  return own.map((number) =>
    element(
      "p",
      {},
      structureLink(number),
      ` at ${structures.velocity_text[number]} km/s `,
      structureFlags(number),
    ),
  );
}

function structureColumns() {
  const s = structures;
  const measured = (id, title) => ({
    ...numberColumn(id, title, s[id]),
    show: (i) => s[`${id}_text`][i],
  });
  return [
    { id: "number", title: "Structure", text: true, value: String, show: structureLink },
    {
      id: "field",
      title: "Field",
      text: true,
      value: (i) => s.field[i],
      show: (i) => s.field[i],
      blank: !about.fields.length,
    },
    numberColumn("glon", "l (deg)", s.glon, 4),
    numberColumn("glat", "b (deg)", s.glat, 4),
    numberColumn("pixels", "Pixels", s.n_pixels, 0),
    numberColumn("size", "Length (″)", s.size_major, 0, "FWHM along the long axis, beam included"),
    measured("velocity", LABELS.velocity),
    measured("fwhm", LABELS.fwhm),
    measured("gradient", "Gradient (km/s/′)"),
    measured("integral", labelOf(about.structures.integral)),
    numberColumn("snr", "S/N", s.snr, 1),
    {
      id: "flags",
      title: "Flags",
      text: true,
      value: (i) => (s.flags[i] ? String(s.flags[i]) : ""),
      show: structureFlags,
    },
  ];
}

function drawStructureImage(node, { grid, rows }, values, title, colours) {
  const { left, bottom, step, width } = grid;
  const z = upTo(values.length / width).map((j) =>
    Array.from(values.subarray(j * width, (j + 1) * width)),
  );
  const colorbar = {
    title: { text: title, side: "right" },
    thickness: 10,
    outlinewidth: 0,
    xpad: 4,
    tickformat: "~g",
  };
  const image = {
    type: "heatmap",
    z,
    x0: left,
    dx: step,
    y0: bottom,
    dy: step,
    hoverinfo: "none",
    hoverongaps: false,
    colorbar,
    ...colours,
  };
  const [xaxis, yaxis] = [
    axis("x (pixel)", { constrain: "domain" }),
    axis("y (pixel)", { constrain: "domain", scaleanchor: "x" }),
  ];
  const pointed = ({
    points: [
      {
        pointNumber: [j, i],
      },
    ],
  }) => rows[j * width + i];
  const handlers = {
    plotly_click: (event) =>
      pointed(event) >= 0 &&
      location.assign(fitAddress(pointed(event), { structure: here.structure })),
    plotly_hover: (event) =>
      pointed(event) >= 0 ? pointAt(event.event, pointed(event)) : hideTip(),
    plotly_unhover: hideTip,
  };
  return plot(node, [image], { margin: { l: 46, r: 10, t: 24, b: 40 }, xaxis, yaxis }, handlers, {
    doubleClick: "autosize",
    scrollZoom: false,
  });
}

function drawAverageSpectra(node, spectra) {
  const layout = {
    margin: { l: 62, r: 10, t: 24, b: 40 },
    xaxis: axis("Velocity (km/s)", { anchor: "free", position: 0, mirror: "all" }),
  };
  const traces = spectra.flatMap(({ line, kind, velocity, data, own, model }, i) => {
    const number = i ? i + 1 : "";
    const domain = [1 - (i + 1) / spectra.length, 1 - i / spectra.length];
    layout[`yaxis${number}`] = axis(
      spectra.length > 2 ? String(line) : `${line} MHz, ${KINDS[kind]}`,
      { domain, fixedrange: true, nticks: 4 },
    );
    const curve = (name, y, style) => ({
      name,
      x: velocity,
      y,
      yaxis: `y${number}`,
      mode: "lines",
      line: style,
      hoverinfo: "skip",
      showlegend: i === 0,
    });
    return [
      curve("Average", data, { color: COLOURS.data, width: 1, shape: "hvh" }),
      curve("All structures", model, { color: COLOURS.blue, width: 1, dash: "dash" }),
      curve("This one", own, { color: COLOURS.model, width: 1.7 }),
    ];
  });
  return plot(
    node,
    traces,
    { ...layout, showlegend: true, legend: LEGEND_ABOVE },
    {},
    { doubleClick: "autosize", scrollZoom: false },
  );
}

async function drawStructures(isCurrent) {
  await loadStructures();
  if (!isCurrent()) return;
  const [columns, sort] = [structureColumns(), here.by ?? "-snr"];
  const rows = sorted(upTo(structures.snr.length), columns, sort);
  drawTable(byId("structures"), {
    rows,
    columns,
    sort,
    order: "by",
    noun: "structure",
    link: structureAddress,
  });
  const number = rows.includes(Number(here.structure)) ? Number(here.structure) : rows[0];
  byId("structure").hidden = number === undefined;
  if (number === undefined) return;
  const [entries] = await Promise.all([
    loadData(`structures-${Math.floor(number / about.structures.a_file)}`),
    loadPlotly(),
  ]);
  if (!isCurrent()) return;
  const entry = entries[number];
  const [zmin, zmax] = entry.limits;
  fill(byId("structure-name"), `Structure ${number}`).scrollIntoView({ block: "nearest" });
  fill(byId("structure-flags"), structureFlags(number));
  await drawStructureImage(
    byId("structure-strength"),
    entry,
    entry.strength,
    labelOf(entry.column),
    { colorscale: "Viridis", zmin, zmax },
  );
  await drawStructureImage(byId("structure-velocity"), entry, entry.velocity, LABELS.velocity, {
    colorscale: "RdBu",
  });
  await drawAverageSpectra(byId("structure-spectrum"), entry.spectra);
}
