// The numbers beside a fit: its features, then its components, masers, flags, ladder and masks.

const section = (id, title, ...children) =>
  element("section", { id }, element("h3", {}, title), children);

const LEADING = ["snr", "velocity", "fwhm"];

/** Values by column: the cloud's place and width, a row for each line, and then the rest. */
function valueTables(values) {
  const entries = Object.entries(values).map(([column, text]) => [...splitLine(column), text]);
  const [general, perLine] = [2, 3].map((length) =>
    entries.filter((entry) => entry.length === length),
  );
  const [quantities, lines] = [0, 1].map((i) => [...new Set(perLine.map((entry) => entry[i]))]);
  const pair = ([name, text]) =>
    element("div", {}, element("dt", {}, labelOf(name)), element("dd", {}, text));
  const rows = lines
    .sort()
    .map((line) => [line, ...quantities.map((name) => values[`${name}_${line}`] ?? "")]);
  return [
    element("dl", {}, general.filter(([name]) => LEADING.includes(name)).map(pair)),
    rows.length > 0 && plainTable(["MHz", ...quantities.map(labelOf)], rows, "values"),
    element("dl", {}, general.filter(([name]) => !LEADING.includes(name)).map(pair)),
  ];
}

function card(className, title, zoom, extras, flags, values, remark) {
  const heading = zoom
    ? button(title, zoom, { className: "link", title: "Zoom to it" })
    : element("b", {}, title);
  const bar = element(
    "div",
    { className: "bar" },
    heading,
    element("span", { className: "spacer" }, flagChips(flags)),
    extras,
  );
  return element("article", { className: `card ${className}` }, bar, remark, valueTables(values));
}

function featureCards(fit, zoomTo) {
  return fit.features.map(({ number, v_min, v_max, components, flags, values }) => {
    const members = `component${components.length > 1 ? "s" : ""} ${components.join(", ")}`;
    return card(
      "feature",
      `Feature ${number}`,
      zoomTo(v_min, v_max),
      null,
      flags,
      values,
      note(`${span(v_min, v_max)}; ${members}`),
    );
  });
}

function componentCards(fit, zoomTo, review) {
  return fit.components.map(({ velocity, fwhm, flags, values }, number) => {
    const reject = element(
      "label",
      { title: "Refit without this component" },
      review.rejectBox(number),
      " Reject",
    );
    const node = card(
      "component",
      `Component ${number}`,
      zoomTo(velocity - 2 * fwhm, velocity + 2 * fwhm),
      reject,
      flags,
      values,
    );
    node.style.borderLeftColor = colourOf(number);
    return node;
  });
}

function ladderTables(fit) {
  const rung = ([count, gain, error, probability, accepted]) => {
    const meter = element("meter", { value: probability ?? 0, ariaHidden: "true" });
    const cells = [
      String(count),
      accepted ? "accepted" : `${fixed(gain, 1)} ± ${fixed(error, 1)}`,
      [meter, ` ${fixed(probability, 2)}`],
    ];
    return accepted ? cells.map((cell) => element("b", {}, cell)) : cells;
  };
  return fit.segments.map(({ v_min, v_max, chi2, flags, rungs }) => {
    const quality = element(
      "span",
      { className: "note" },
      chi2 === null ? "" : `χ² per channel ${fixed(chi2, 2)}`,
    );
    return element(
      "article",
      { className: "card" },
      element("div", { className: "bar" }, element("b", {}, span(v_min, v_max)), quality),
      flags !== 0 && element("p", {}, flagChips(flags)),
      rungs.length > 0 &&
        plainTable(["Components", "ln(Z / Z accepted)", "Probability"], rungs.map(rung), "values"),
    );
  });
}

/** A table of masers or masks, in which the first of each row's cells zooms to its velocities. */
function rangeTable(heads, items, cells, zoomTo) {
  const line = (item) => {
    const [[where, ...others], zoom] = [cells(item), zoomTo(item.v_min, item.v_max, true)];
    return [
      String(item.line),
      zoom ? button(where, zoom, { className: "link", title: "Zoom to it" }) : where,
      ...others,
    ];
  };
  return items.length ? [plainTable(["MHz", ...heads], items.map(line), "values")] : [];
}

function storedEdits(fit) {
  return fit.edits.map(({ checked, note: text, edit }) =>
    element(
      "article",
      { className: "card" },
      checked && element("b", {}, "✓ Checked"),
      text && element("p", { className: "written" }, text),
      element("pre", {}, edit),
    ),
  );
}

function forAPaper(row, fit) {
  const key = sightlines.key[row];
  const picture = (kind) => [
    " ",
    element("a", { href: `figures/${kind}-${key}.png` }, `${kind}-${key}.png`),
  ];
  return [
    element(
      "pre",
      { id: "command" },
      `ohsurvey plot ${about.source} --key ${key} -o fit-${key}.pdf`,
    ),
    note(
      "Give your own path to the catalogue.",
      fit.pictures.length > 0 && [" Already drawn:", fit.pictures.map(picture)],
    ),
  ];
}

/** `zoomTo(lo, hi, withMasked)` gives the action of a link, or null if there is no picture. */
function valuePanels(row, fit, zoomTo, review) {
  const flags = raised(
    fit.features.reduce((all, feature) => all | feature.flags, sightlines.flags[row]),
  );
  const mask = ({ v_min, v_max, kind, reason }) => [
    `${fixed(v_min, 1)} to ${fixed(v_max, 1)}`,
    KINDS[kind],
    reason,
  ];
  const maser = ({ velocity, peak }) => [velocity, peak];
  const plottable = sightlines.spectra[row] !== about.spectra.none;
  const panels = [
    ["fit-edits", "Edits applied", storedEdits(fit)],
    ["fit-features", "Features", featureCards(fit, zoomTo)],
    ["fit-components", "Components", componentCards(fit, zoomTo, review)],
    ["fit-structures", "Structures", structureLinks(row)],
    ["fit-masers", "Masers", rangeTable(["v (km/s)", "Peak"], fit.masers, maser, zoomTo)],
    [
      "fit-flags",
      "Flags",
      flags.map((flag) => element("p", {}, flagChip(flag), " ", flag.meaning)),
    ],
    ["fit-ladder", "Ladder", ladderTables(fit)],
    [
      "fit-masks",
      "Masked channels",
      rangeTable(["Range (km/s)", "Spectrum", "Reason"], fit.masks, mask, zoomTo),
    ],
    [
      "fit-paper",
      plottable && !fit.spectra.length ? "To draw it" : "For a paper",
      plottable ? forAPaper(row, fit) : [],
    ],
  ];
  return panels.filter(([, , children]) => children.length).map((panel) => section(...panel));
}
