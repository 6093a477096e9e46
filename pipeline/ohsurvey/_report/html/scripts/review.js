// The controls that mark one fit. They allow only what `ohsurvey refit` accepts.

const MOST_FORCED = 30;
const isCount = (correction) => correction.count != null;
const overlap = (a, b) => a[0] < b[1] && b[0] < a[1];

/** A correction cut to the band, or null if no channel lies in it. */
function withinBand(correction, spectra) {
  const own = spectra.filter(({ line }) => !correction.line || line === correction.line);
  const [first, last] = bandOf(own);
  const [lo, hi] = correction.range.toSorted((a, b) => a - b);
  const range = [
    Math.max(lo, Math.floor(100 * first) / 100),
    Math.min(hi, Math.ceil(100 * last) / 100),
  ];
  const holds = own.some(({ velocity }) => velocity.some((v) => v >= range[0] && v <= range[1]));
  return holds && range[0] < range[1] ? { ...correction, range } : null;
}

/** The velocities whose count a rejection may fix: the component's segment, and its own wings. */
function reachOf(fit, number) {
  const { velocity, fwhm } = fit.components[number];
  const segments = fit.segments.filter(
    ({ v_min, v_max }) => v_min <= velocity && velocity <= v_max,
  );
  return extent([
    velocity - 2 * fwhm,
    velocity + 2 * fwhm,
    ...segments.flatMap((s) => [s.v_min, s.v_max]),
  ]);
}

function correctionControl(correction, spectra, change, remove) {
  const number = (value, ariaLabel, use, more) =>
    element("input", {
      type: "number",
      step: "any",
      value,
      ariaLabel,
      onchange: (event) => use(event.target.valueAsNumber),
      ...more,
    });
  const [from, to] = ["From", "To"].map((label, end) =>
    number(correction.range[end], `${label}, km/s`, (value) =>
      change({ range: correction.range.with(end, value) }),
    ),
  );
  const lines = element(
    "select",
    { ariaLabel: "Lines", onchange: () => change({ line: Number(lines.value) || null }) },
    [0, ...new Set(spectra.map(({ line }) => line))].map(
      (n) => new Option(n || "all lines", n, false, n === (correction.line ?? 0)),
    ),
  );
  const recount = (n) => change(n >= 0 && n <= MOST_FORCED ? { count: Math.round(n) } : {});
  const count = number(correction.count, "Components", recount, {
    min: 0,
    max: MOST_FORCED,
    step: 1,
    className: "small",
  });
  const parts = isCount(correction)
    ? ["Fit", count, "in", from, "to", to]
    : ["Mask", from, "to", to, lines];
  return element(
    "div",
    { className: "bar correction" },
    parts,
    button("×", remove, { title: "Remove", ariaLabel: "Remove" }),
  );
}

/** `changed` is called when the picture must show a change. */
function reviewPanel(row, fit, changed) {
  const [list, message, boxes] = [element("div"), note(), []];
  const current = () => ({ corrections: [], reject: [], ...marksOf(row) });

  function show() {
    const { corrections, reject } = current();
    const control = (own, i) =>
      correctionControl(
        own,
        fit.spectra,
        (changes) => put({ ...own, ...changes }, i),
        () => keep({ corrections: corrections.toSpliced(i, 1) }),
      );
    // Removing a control that has the focus would make it report a change once more.
    if (list.contains(document.activeElement)) document.activeElement.onchange = null;
    fill(list, corrections.map(control));
    boxes.forEach((box, number) => (box.checked = reject.includes(number)));
  }

  function keep(changes, remark) {
    mark(row, changes);
    fill(message, remark);
    show();
    changed();
  }

  const replaced = "This replaces an earlier count or rejection at the same velocities.";

  /** Add a correction, or change the one at `place`. */
  function put(wanted, place) {
    const { corrections, reject } = current();
    const made = withinBand(wanted, fit.spectra);
    if (!made) return keep({}, "No channel lies in that range.");
    const clashes = (range) => isCount(made) && overlap(range, made.range);
    const all = corrections.toSpliced(place ?? corrections.length, 1, made);
    const kept = {
      corrections: all.filter(
        (other) => other === made || !(isCount(other) && clashes(other.range)),
      ),
      reject: reject.filter((number) => !clashes(reachOf(fit, number))),
    };
    return keep(
      kept,
      kept.corrections.length + kept.reject.length < all.length + reject.length && replaced,
    );
  }

  function rejectBox(number) {
    const onchange = ({ target: { checked } }) => {
      const { corrections, reject } = current();
      const others = reject.filter((n) => n !== number);
      const kept = corrections.filter(
        (own) => !(checked && isCount(own) && overlap(own.range, reachOf(fit, number))),
      );
      const numbers = checked ? [...others, number].sort((a, b) => a - b) : others;
      keep({ corrections: kept, reject: numbers }, kept.length < corrections.length && replaced);
    };
    return (boxes[number] = element("input", {
      type: "checkbox",
      checked: current().reject.includes(number),
      onchange,
    }));
  }

  const text = element("textarea", {
    id: "note",
    rows: 1,
    placeholder: "Add a note",
    ariaLabel: "Note",
    value: marksOf(row).note ?? "",
  });
  text.oninput = () => mark(row, { note: text.value });
  show();
  return { node: element("section", { id: "marks" }, text, list, message), add: put, rejectBox };
}
