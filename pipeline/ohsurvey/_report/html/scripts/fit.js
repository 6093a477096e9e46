// The view of one sightline.

const NO_FIT = {
  features: [],
  components: [],
  segments: [],
  masks: [],
  masers: [],
  edits: [],
  pictures: [],
  spectra: [],
};
let tool = "zoom";

/** The row that the address names, or -1. Spaces and case may differ if only one name then fits. */
function addressedRow() {
  if (here.key) {
    const row = rowOfKey(Number(here.key));
    if (row >= 0 && (!here.name || sightlines.name[row] === here.name)) return row;
  }
  const exact = sightlines.name.indexOf(here.name);
  if (exact >= 0) return exact;
  const alike = upTo(sightlines.key.length).filter(matching(here.name));
  const same = alike.filter((row) => searchableNames[row] === searchable(here.name));
  return same.length === 1 ? same[0] : -1;
}

function replaceAddress(address) {
  history.replaceState(null, "", address);
  visit();
}

function drawFitHeader(row) {
  const rows = listedRows();
  const at = rows.indexOf(row);
  const size = Number(here.size) || PAGE_SIZES[0];
  const page = !here.view && at >= size ? Math.floor(at / size) + 1 : null;
  document.title = `${sightlines.name[row]}: ${about.title}`;
  byId("close").href = addressOf({
    view: here.view,
    structure: here.structure,
    ...filters(),
    page,
  });
  fill(byId("fit-name"), sightlines.name[row]);
  fill(byId("fit-chips"), flagChips(sightlines.flags[row]));
  fill(
    byId("position"),
    at < 0
      ? "not in the list"
      : `${(at + 1).toLocaleString("en")} of ${rows.length.toLocaleString("en")}`,
  );
  for (const [id, next] of [
    ["previous", rows[at - 1]],
    ["next", rows[at + 1]],
  ]) {
    Object.assign(byId(id), {
      disabled: next === undefined,
      onclick: () => replaceAddress(fitAddress(next)),
    });
  }
  const stored = sightlines.checked[row] === 1;
  const onchange = ({ target }) => mark(row, { checked: target.checked || null });
  Object.assign(byId("checked"), { checked: isChecked(row), disabled: stored, onchange });
}

function summaryOf(row, fit) {
  const s = sightlines;
  const found = s.components[row]
    ? `${counted(s.features[row], "feature")}, ${counted(s.components[row], "component")}`
    : "Nothing found";
  const others = nameClashes(row) ? namesakes(row).filter((other) => other !== row) : [];
  const whose = (other) => [
    " ",
    element(
      "a",
      { href: fitAddress(other) },
      about.fields[s.field[other]] ?? `key ${s.key[other]}`,
    ),
  ];
  const parts = [
    s.components[row] === null
      ? `Not fitted (${s.status[row]}).`
      : `${found}${fit.model ? `, ${fit.model} model` : ""}.`,
    s.glon[row] !== null && [
      " ",
      element(
        "span",
        { className: "whole" },
        `l = ${fixed(s.glon[row], 4)}°, b = ${fixed(s.glat[row], 4)}°.`,
      ),
    ],
    about.fields.length > 0 && ` Field ${about.fields[s.field[row]]}.`,
    others.length > 0 && [" The same name is also in:", others.map(whose)],
  ];
  const reason =
    s.reason[row] &&
    fit.spectra.length > 0 &&
    element("p", { className: "warning written" }, s.reason[row]);
  return [element("p", { id: "summary" }, parts), reason];
}

function whyNoPicture(row) {
  if (sightlines.spectra[row] === about.spectra.left_out) {
    return `Its spectra were left out to keep this report within ${about.budget}. A larger --max-size takes in more.`;
  }
  if (sightlines.spectra[row] === about.spectra.dropped) {
    return "The run did not keep its spectra, because nothing was found. The plot command reads them again if the cubes are in place.";
  }
  return "It has no spectrum to draw.";
}

async function drawFit(row, isCurrent) {
  drawFitHeader(row);
  const file = sightlines.file[row];
  const drawn = SHOW.drawn(row);
  const [fits] = await Promise.all([
    file !== null && loadData(`fits-${file}`),
    drawn && loadPlotly(),
    loadStructures(),
  ]);
  if (!isCurrent()) return;
  const fit = { ...NO_FIT, ...(fits && fits[sightlines.key[row]]) };
  const { spectra, components } = fit;
  const node = byId("spectra");

  const chosenView = () => {
    const [band, asked] = [bandOf(spectra), numbersIn(here.v, 2)];
    const view = asked && [Math.max(asked[0], band[0]), Math.min(asked[1], band[1])];
    if (view && view[0] < view[1]) return view;
    return components.length ? around(components, spectra) : band;
  };
  const zoom = (range, more) => {
    record({ v: range && asText(range.map((v) => Number(v.toFixed(3)))), ...more });
    picture();
  };
  const select = (chosen) => {
    const range = chosen.map((v) => Number(v.toFixed(2)));
    const [lo, hi] = extent(range);
    const within = components.filter(({ velocity }) => velocity >= lo && velocity <= hi).length;
    review.add(tool === "count" ? { range, count: Math.max(1, within) } : { range });
  };
  const picture = () => {
    if (!drawn || !isCurrent()) return null;
    byId("with-masked").checked = Boolean(here.masked);
    const state = {
      view: chosenView(),
      withMasked: Boolean(here.masked),
      marked: marksOf(row),
      tool,
    };
    return drawSpectra(node, fit, state, { zoom, select });
  };
  const zoomTo = (lo, hi, masked) =>
    drawn ? () => zoom(surroundings(lo, hi, spectra), { masked: masked && 1 }) : null;
  const review = reviewPanel(row, fit, picture);

  fill(
    byId("values"),
    summaryOf(row, fit),
    review.node,
    valuePanels(row, fit, zoomTo, review),
  ).scrollTop = 0;
  byId("picture").hidden = !drawn;
  const reason =
    sightlines.reason[row] &&
    element("p", { className: "warning written" }, sightlines.reason[row]);
  fill(byId("no-picture"), !drawn && [reason, element("p", {}, whyNoPicture(row))]).hidden = drawn;
  byId("view-components").onclick = () => zoom(null, { masked: null });
  byId("view-components").disabled = !components.length;
  byId("view-band").onclick = () => zoom(bandOf(spectra));
  byId("with-masked").onchange = ({ target }) =>
    zoom(numbersIn(here.v, 2), { masked: target.checked ? 1 : null });
  byId("tools").onchange = ({ target }) => {
    tool = target.value;
    picture();
  };
  await picture();
}

function watchKeys() {
  const targets = { ArrowLeft: "previous", ArrowRight: "next", Escape: "close", c: "checked" };
  document.addEventListener("keydown", (event) => {
    const typing = event.target.matches(
      "textarea, select, input:not([type=checkbox], [type=radio])",
    );
    const combined = event.altKey || event.ctrlKey || event.metaKey;
    if (byId("fit").hidden || typing || combined || !targets[event.key]) return;
    event.preventDefault();
    byId(targets[event.key]).click();
  });
}
