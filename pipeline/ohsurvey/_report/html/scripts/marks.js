// The reviewer's marks, and the edits file that `ohsurvey refit` reads. The browser keeps them,
// one entry a sightline so that two tabs do not overwrite each other. They belong to the contents
// of one catalogue, because the numbers of its components mean nothing in another.
//
// A sightline's marks are {checked, note, reject: [number], corrections: [{range, line, count}]}.
// A correction with a count forces that many components in its range; any other masks the range.

const MARK_PREFIX = `ohsurvey:${about.identity}:`;
const marks = new Map();
const marksOf = (row) => marks.get(sightlines.key[row]) ?? {};

function withStorage(action) {
  try {
    action(localStorage);
  } catch {
    byId("storage-warning").hidden = false;
  }
}

function readMarks() {
  marks.clear();
  withStorage((storage) => {
    for (const name of Object.keys(storage).filter((name) => name.startsWith(MARK_PREFIX))) {
      const key = Number(name.slice(MARK_PREFIX.length));
      if (rowOfKey(key) >= 0) marks.set(key, JSON.parse(storage.getItem(name)));
    }
  });
  countMarks();
}

function mark(row, changes) {
  const key = sightlines.key[row];
  const kept = Object.entries({ ...marksOf(row), ...changes }).filter(([, value]) => value != null && value.length !== 0);
  if (kept.length) marks.set(key, Object.fromEntries(kept));
  else marks.delete(key);
  withStorage((storage) =>
    kept.length ? storage.setItem(MARK_PREFIX + key, JSON.stringify(marks.get(key))) : storage.removeItem(MARK_PREFIX + key),
  );
  countMarks();
}

function countMarks() {
  for (const save of document.querySelectorAll(".save")) {
    save.disabled = marks.size === 0;
    save.textContent = marks.size ? `Save edits (${marks.size})` : "Save edits";
  }
}

/** JSON's escapes are TOML's too, but TOML also refuses a bare DEL, and half a surrogate pair. */
const tomlText = (text) => JSON.stringify(text.replace(/\p{Cs}/gu, "\ufffd")).replaceAll("\x7f", "\\u007f");
const tomlRange = (range) => `[${range.map((value) => (Number.isInteger(value) ? value.toFixed(1) : value)).join(", ")}]`;

function editsOf(row) {
  const { checked, note, reject, corrections = [] } = marksOf(row);
  const which = [`name = ${tomlText(sightlines.name[row])}`];
  if (!about.whole || nameClashes(row)) which.push(`sightline = ${sightlines.key[row]}`);
  const edits = corrections.map(({ range, line, count }) =>
    count != null
      ? [`n_components = ${count}`, `velocity = ${tomlRange(range)}`]
      : [`mask = [${tomlRange(range)}]`, line && `lines = [${line}]`],
  );
  const others = [reject && `reject = [${reject.join(", ")}]`, checked && "checked = true", note && `note = ${tomlText(note)}`];
  edits[0] = [...(edits[0] ?? []), ...others];
  return edits.map((lines) => ["[[edit]]", ...which, ...lines].filter(Boolean).join("\n"));
}

const markedRows = () => [...marks.keys()].map(rowOfKey).sort((a, b) => a - b);
const editsFile = () => `${markedRows().flatMap(editsOf).join("\n\n")}\n`;

function saveEdits() {
  const href = URL.createObjectURL(new Blob([editsFile()], { type: "application/toml" }));
  element("a", { href, download: "edits.toml" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function drawReview() {
  const rows = markedRows().map((row) => [fitLink(row), reviewOf(row), marksOf(row).note ?? ""]);
  const clear = () => {
    if (!confirm(`Remove the marks of ${counted(marks.size, "sightline")}?`)) return;
    for (const row of markedRows()) mark(row, { checked: null, note: null, reject: null, corrections: null });
    draw();
  };
  fill(
    byId("marked"),
    rows.length
      ? [
          plainTable(["Sightline", "Marks", "Note"], rows, "plain notes"),
          element("details", {}, element("summary", {}, "The edits file"), element("pre", {}, editsFile())),
          button("Remove all marks", clear),
        ]
      : element("p", {}, "Nothing is marked yet."),
  );
}

/** The controls that mark one fit. `changed` is called when the picture must show a change. */
function reviewPanel(row, spectra, changed) {
  const list = element("div");
  const corrections = () => marksOf(row).corrections ?? [];
  const keep = (changes) => {
    mark(row, { corrections: changes });
    fill(list, corrections().map(control));
    changed();
  };

  function control(correction, i) {
    const change = (changes) => {
      const made = withinBand({ ...correction, ...changes }, spectra);
      keep(corrections().with(i, made ?? correction));
    };
    const number = (value, ariaLabel, use, more) =>
      element("input", { type: "number", step: "any", value, ariaLabel, onchange: (event) => use(event.target.valueAsNumber), ...more });
    const [from, to] = ["From", "To"].map((label, end) =>
      number(correction.range[end], `${label}, km/s`, (value) => change({ range: correction.range.with(end, value) })),
    );
    const lines = element(
      "select",
      { ariaLabel: "Lines", onchange: () => change({ line: Number(lines.value) || null }) },
      [0, ...new Set(spectra.map(({ line }) => line))].map((n) => new Option(n || "all lines", n, false, n === (correction.line ?? 0))),
    );
    const count = number(correction.count, "Components", (n) => change(n >= 0 ? { count: Math.round(n) } : {}), { min: 0, step: 1, className: "small" });
    const remove = button("×", () => keep(corrections().toSpliced(i, 1)), { title: "Remove", ariaLabel: "Remove" });
    const parts = correction.count != null ? ["Fit", count, "in", from, "to", to] : ["Mask", from, "to", to, lines];
    return element("div", { className: "bar correction" }, parts, remove);
  }

  fill(list, corrections().map(control));
  const add = (correction) => {
    const made = withinBand(correction, spectra);
    keep(made ? [...corrections(), made] : corrections());
  };
  const text = element("textarea", { id: "note", rows: 1, placeholder: "Add a note", ariaLabel: "Note", value: marksOf(row).note ?? "" });
  text.oninput = () => mark(row, { note: text.value });
  return { node: element("section", { id: "marks" }, text, list), add };
}

/** A correction cut to the band, or null if no channel lies in it: `refit` would refuse that. */
function withinBand(correction, spectra) {
  const own = spectra.filter(({ line }) => !correction.line || line === correction.line);
  const [first, last] = bandOf(own);
  const [lo, hi] = correction.range.toSorted((a, b) => a - b);
  const range = [Math.max(lo, Math.floor(100 * first) / 100), Math.min(hi, Math.ceil(100 * last) / 100)];
  const holds = own.some(({ velocity }) => velocity.some((v) => v >= range[0] && v <= range[1]));
  return holds && range[0] < range[1] ? { ...correction, range } : null;
}
