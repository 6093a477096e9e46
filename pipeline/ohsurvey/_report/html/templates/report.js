// The report's table and its view of one fit. Users' text reaches the page only as text nodes.
"use strict";

const { sightlines, components, drawn, flagNames, doubtful, peakName, source } = window.results;
const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const flagBits = Object.keys(flagNames).map(Number);
const raised = (flags) => flagBits.filter((bit) => flags & bit);
const spell = (flags) => raised(flags).map((bit) => flagNames[bit]).join(", ");

function flagList(flags) {
  const label = (bit) => element("span", { className: bit & doubtful ? "doubt" : "" }, flagNames[bit]);
  return element("span", {}, ...raised(flags).flatMap((bit) => [", ", label(bit)]).slice(1));
}

let componentsBefore = 0;
const rows = sightlines.key.map((key, i) => {
  const row = { first: componentsBefore, drawn: key in drawn ? "yes" : "" };
  for (const column in sightlines) row[column] = sightlines[column][i];
  componentsBefore += row.count;
  if (row.status !== "ok") row.count = null;
  return row;
});

// `show` makes a cell's node; sorting and searching use the plain value.
const text = (data, title, show, plain = (value) => value) => ({
  data,
  title,
  type: "string",
  render: (value, use) => (use === "display" ? show(value) : plain(value)),
});
const number = (data, title, places) => ({
  data,
  title,
  type: "num",
  searchable: false,
  orderSequence: ["desc", "asc"],
  visible: rows.some((row) => row[data] !== null),
  render: (value, use) => (use === "display" ? (value?.toFixed(places) ?? "") : value),
});

const columns = [
  text("name", "Name", (name) => element("button", { className: "name", title: name }, name)),
  text("status", "Status", (status) => element("span", { className: status === "failed" ? "doubt" : "" }, status)),
  number("glon", "l (deg)", 4),
  number("glat", "b (deg)", 4),
  number("count", "N", 0),
  number("velocity", "v (km/s)", 2),
  number("peak", peakName, 4),
  number("snr", "S/N", 1),
  number("chi2", "χ²", 2),
  number("probability", "P(N)", 2),
  text("flags", "Flags", flagList, spell),
  { data: "drawn", title: "Drawn", type: "string", searchable: false },
];
const table = window.jQuery("#sightlines").DataTable({
  data: rows,
  columns,
  order: [[columns.findIndex((column) => column.data === "snr"), "desc"]],
  pageLength: 15,
  lengthMenu: [15, 50, 200],
  autoWidth: false,
  searchDelay: 200,
  layout: { topStart: byId("filters"), topEnd: "search", bottomStart: ["pageLength", "info"] },
  language: { entries: { _: "sightlines", 1: "sightline" } },
});

const choices = {
  all: () => true,
  detected: (row) => row.count > 0,
  doubtful: (row) => (row.flags & doubtful) !== 0,
  failed: (row) => row.status === "failed",
  empty: (row) => row.count === 0,
  unfitted: (row) => row.status !== "ok" && row.status !== "failed",
  drawn: (row) => row.drawn !== "",
};

function filter() {
  const chosen = choices[byId("show").value];
  const flag = Number(byId("flag").value);
  const snr = Number(byId("snr").value);
  const keep = (_, row) => chosen(row) && (row.flags & flag) === flag && (row.snr ?? 0) >= snr;
  table.search.fixed("filters", keep).draw();
}

byId("filters").addEventListener("input", filter);
for (const link of document.querySelectorAll("[data-show], [data-flag]")) {
  link.addEventListener("click", () => {
    byId("show").value = link.dataset.show ?? "all";
    byId("flag").value = link.dataset.flag ?? "0";
    byId("snr").value = "";
    table.search("");
    filter();
  });
}

// Rows of names, of units and of components; a fit that is drawn brings its own, with intervals.
function componentCells(row) {
  const names = ["velocity", "fwhm", peakName, "snr"];
  const cells = Array.from({ length: row.count }, (_, n) => [
    n,
    ...names.map((name) => components[name][row.first + n] ?? "-"),
    spell(components.flags[row.first + n]),
  ]);
  const units = ["", "km/s", "km/s", peakName.startsWith("tb") ? "K" : "", "", ""];
  return drawn[row.key]?.cells ?? [["", ...names, "flags"], units, ...cells];
}

function componentTable(row) {
  const [names, units, ...cells] = componentCells(row);
  const line = (tag, values) => element("tr", {}, ...values.map((value) => element(tag, {}, value)));
  const heads = names.map((name, i) => (units[i] ? `${name} (${units[i]})` : name));
  const body = [line("th", heads), ...cells.map((values) => line("td", values))];
  return element("div", { className: "scroll" }, element("table", { className: "plain" }, ...body));
}

function details(row) {
  const found = row.count === 1 ? "1 component" : `${row.count || "No"} components`;
  const outcome = row.status === "ok" ? `${found}.` : `Not fitted (${row.status}). ${row.reason}`;
  const parts = [element("p", {}, outcome, ...(row.flags ? [" Flags: ", flagList(row.flags)] : []))];
  if (row.count) parts.push(componentTable(row));
  for (const kind of drawn[row.key]?.figures ?? []) {
    parts.push(element("img", { src: `figures/${kind}-${row.key}.png`, alt: `The ${kind} of ${row.name}` }));
  }
  if (!choices.unfitted(row)) {
    parts.push(
      element("p", { className: "note" }, row.drawn ? "To draw it for a paper:" : "This fit is not drawn here. To draw it:"),
      element("pre", {}, `ohsurvey plot ${source} --key ${row.key} -o fit-${row.key}.pdf`),
    );
  }
  return parts;
}

let listed = [];
let position = 0;

function openFit(at) {
  if (at < 0 || at >= listed.length) return;
  position = at;
  byId("detail-name").textContent = listed[at].name;
  byId("detail-body").replaceChildren(...details(listed[at]));
  byId("previous").disabled = at === 0;
  byId("next").disabled = at === listed.length - 1;
  if (!byId("detail").open) byId("detail").showModal();
  byId("detail").scrollTop = 0;
}

table.on("click", "tbody tr", (event) => {
  listed = table.rows({ search: "applied", order: "applied" }).data().toArray();
  openFit(listed.indexOf(table.row(event.currentTarget).data()));
});
byId("previous").addEventListener("click", () => openFit(position - 1));
byId("next").addEventListener("click", () => openFit(position + 1));
byId("close").addEventListener("click", () => byId("detail").close());
document.addEventListener("keydown", (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step && byId("detail").open) openFit(position + step);
});
