// The list of sightlines and its filters. A "row" is an index into the columns of `sightlines`.

let sightlines;
const DEFAULT_SORT = "-snr";

const isChecked = (row) => marksOf(row).checked ?? sightlines.checked[row] === 1;
const SHOW = {
  all: () => true,
  detected: (row) => sightlines.components[row] > 0,
  doubtful: (row) => (sightlines.flags[row] & about.doubtful) !== 0,
  failed: (row) => ["failed", "incomplete"].includes(sightlines.status[row]),
  empty: (row) => sightlines.components[row] === 0 && !SHOW.failed(row),
  unfitted: (row) => sightlines.status[row] !== "ok" && !SHOW.failed(row),
  masers: (row) => sightlines.masers[row] > 0,
  drawn: (row) => sightlines.spectra[row] === about.spectra.here,
  unchecked: (row) => (SHOW.detected(row) || SHOW.doubtful(row)) && !isChecked(row),
  checked: isChecked,
  marked: (row) => marks.has(sightlines.key[row]),
};

/** A name as it is searched, so that "3c123" finds "3C 123". */
const searchable = (name) =>
  name
    .normalize("NFKD")
    .toLowerCase()
    .replace(/[\s_\p{M}]/gu, "")
    .replace(/[−–]/g, "-");
let searchableNames;

function matching(text) {
  searchableNames ??= sightlines.name.map(searchable);
  const wanted = searchable(text);
  return (row) => searchableNames[row].includes(wanted);
}

function filtering() {
  const shown = Object.hasOwn(SHOW, here.show) ? SHOW[here.show] : SHOW.all;
  const bit = about.flags.find((flag) => flag.name === here.flag)?.bit ?? 0;
  const snr = Number(here.snr) || 0;
  return (row) =>
    shown(row) &&
    (sightlines.flags[row] & bit) === bit &&
    (sightlines.snr[row] ?? 0) >= snr &&
    (!here.field || about.fields[sightlines.field[row]] === here.field);
}

let lastList = {};

/** The rows that the address chooses, in order. Marking a fit moves no row until the list is drawn. */
function listedRows() {
  const choice = JSON.stringify(filters());
  if (lastList.choice !== choice) {
    const rows = upTo(sightlines.key.length).filter(here.q ? matching(here.q) : filtering());
    lastList = { choice, rows: sorted(rows, sightlineColumns(), here.sort ?? DEFAULT_SORT) };
  }
  return lastList.rows;
}

const namesakes = (row) =>
  upTo(sightlines.key.length).filter((i) => sightlines.name[i] === sightlines.name[row]);

function nameClashes(row) {
  const name = sightlines.name[row];
  return !name || sightlines.name.indexOf(name) !== sightlines.name.lastIndexOf(name);
}

function fitAddress(row, more = {}) {
  const key = nameClashes(row) ? sightlines.key[row] : null;
  return addressOf({ name: sightlines.name[row], key, ...filters(), view: here.view, ...more });
}

const fitLink = (row, more) =>
  element(
    "a",
    { className: "name", href: fitAddress(row, more), title: sightlines.name[row] },
    sightlines.name[row],
  );

function reviewOf(row) {
  const { corrections = [], reject = [], note = "" } = marksOf(row);
  const changes = corrections.length + reject.length;
  return [isChecked(row) && "✓ checked", changes && counted(changes, "edit"), note && "note"]
    .filter(Boolean)
    .join(", ");
}

function sightlineColumns() {
  const s = sightlines;
  const text = (id, title, value, show = value) => ({ id, title, text: true, value, show });
  const problem = (row) => (s.status[row] === "ok" ? "" : s.status[row]);
  const status = (row) =>
    problem(row) &&
    flagChip({
      name: problem(row),
      meaning: s.reason[row] || "No reason was recorded.",
      doubtful: SHOW.failed(row),
    });
  const flagText = (row) => problem(row) + raised(s.flags[row]).map((flag) => flag.name);
  return [
    text("name", "Name", (row) => s.name[row], fitLink),
    { ...text("field", "Field", (row) => about.fields[s.field[row]]), blank: !about.fields.length },
    numberColumn("glon", "l (deg)", s.glon, 4, "Galactic longitude"),
    numberColumn("glat", "b (deg)", s.glat, 4, "Galactic latitude"),
    numberColumn(
      "features",
      "Features",
      s.features,
      0,
      "Groups of components that overlap in velocity",
    ),
    numberColumn("integral", labelOf(about.integral), s.integral, null, "Summed over the features"),
    numberColumn("components", "Components", s.components, 0),
    numberColumn("velocity", "v (km/s)", s.velocity, 2, "Of the component of highest S/N"),
    numberColumn("snr", "S/N", s.snr, 1, "Of the component of highest S/N"),
    numberColumn("chi2", "χ²", s.chi2, 2, "χ² per channel, in the worst segment"),
    numberColumn(
      "probability",
      "P(N)",
      s.probability,
      2,
      "The probability of the count, in the least certain segment",
    ),
    text("flags", "Flags", flagText, (row) => [status(row), flagChips(s.flags[row])]),
    text("review", "Review", reviewOf),
  ];
}

const FILTER_CONTROLS = { show: "all", flag: "", field: "", snr: "", q: "" };

function drawFilters() {
  lastList = {};
  for (const [name, usual] of Object.entries(FILTER_CONTROLS)) {
    const control = byId(`filter-${name}`);
    if (control && control.value !== (here[name] ?? usual)) control.value = here[name] ?? usual;
  }
  const filtered = here.show || here.flag || here.field || here.snr;
  byId("search-note").hidden = !(here.q && filtered);
}

function watchFilters() {
  for (const [name, usual] of Object.entries(FILTER_CONTROLS)) {
    byId(`filter-${name}`)?.addEventListener("input", ({ target }) =>
      amend({ q: null, page: null, [name]: target.value === usual ? null : target.value }),
    );
  }
}

function drawList() {
  const sort = here.sort ?? DEFAULT_SORT;
  const columns = sightlineColumns();
  drawTable(byId("sightlines"), {
    rows: listedRows(),
    columns,
    sort,
    order: "sort",
    noun: "sightline",
    link: fitAddress,
  });
}

/** The row that has this key, or -1. The keys ascend. */
function rowOfKey(key) {
  let [lo, hi] = [0, sightlines.key.length];
  while (lo < hi) {
    const middle = (lo + hi) >> 1;
    if (sightlines.key[middle] < key) lo = middle + 1;
    else hi = middle;
  }
  return sightlines.key[lo] === key ? lo : -1;
}
