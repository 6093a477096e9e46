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
  const kept = Object.entries({ ...marksOf(row), ...changes }).filter(
    ([, value]) => value != null && value.length !== 0,
  );
  if (kept.length) marks.set(key, Object.fromEntries(kept));
  else marks.delete(key);
  withStorage((storage) =>
    kept.length
      ? storage.setItem(MARK_PREFIX + key, JSON.stringify(marks.get(key)))
      : storage.removeItem(MARK_PREFIX + key),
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
const tomlText = (text) =>
  JSON.stringify(text.replace(/\p{Cs}/gu, "\ufffd")).replaceAll("\x7f", "\\u007f");
const tomlRange = (range) =>
  `[${range.map((value) => (Number.isInteger(value) ? value.toFixed(1) : value)).join(", ")}]`;

function editsOf(row) {
  const { checked, note, reject, corrections = [] } = marksOf(row);
  const which = [`name = ${tomlText(sightlines.name[row])}`];
  if (!about.whole || nameClashes(row)) which.push(`sightline = ${sightlines.key[row]}`);
  const edits = corrections.map(({ range, line, count }) =>
    count !== undefined
      ? [`n_components = ${count}`, `velocity = ${tomlRange(range)}`]
      : [`mask = [${tomlRange(range)}]`, line && `lines = [${line}]`],
  );
  const others = [
    reject && `reject = [${reject.join(", ")}]`,
    checked && "checked = true",
    note && `note = ${tomlText(note)}`,
  ];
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
    for (const row of markedRows())
      mark(row, { checked: null, note: null, reject: null, corrections: null });
    draw();
  };
  fill(
    byId("marked"),
    rows.length
      ? [
          plainTable(["Sightline", "Marks", "Note"], rows, "plain notes"),
          element(
            "details",
            {},
            element("summary", {}, "The edits file"),
            element("pre", {}, editsFile()),
          ),
          button("Remove all marks", clear),
        ]
      : element("p", {}, "Nothing is marked yet."),
  );
}
