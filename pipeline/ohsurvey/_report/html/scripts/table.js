// A sorted table in pages. It works on whole columns and makes nodes for one page only, so that
// 200,000 rows open at once.

const PAGE_SIZES = [15, 50, 200];
const byText = new Intl.Collator("en", { numeric: true }).compare;

/** Rows in the order that `sort` names: a column's id, after a minus if descending. Blanks go last. */
function sorted(rows, columns, sort) {
  const column = columns.find(({ id }) => id === sort.replace(/^-/, ""));
  if (!column) return rows;
  const sign = sort.startsWith("-") ? -1 : 1;
  const values = [];
  for (const row of rows) values[row] = column.value(row);
  const blank = (row) => values[row] == null || values[row] === "";
  const compare = column.text ? byText : (a, b) => a - b;
  const known = rows.filter((row) => !blank(row));
  return known.sort((a, b) => sign * compare(values[a], values[b])).concat(rows.filter(blank));
}

const numberColumn = (id, title, values, places, help) => ({
  id,
  title,
  help,
  value: (row) => values[row],
  show: (row) => (places == null ? values[row]?.toPrecision(3) : fixed(values[row], places)),
  blank: values.every((value) => value === null),
});

/** `order` names the choice in the address that holds the sort, and `link` gives a row's address. */
function drawTable(node, { rows, columns, sort, order, noun, link }) {
  const size = PAGE_SIZES.find((n) => n === Number(here.size)) ?? PAGE_SIZES[0];
  const pages = Math.max(1, Math.ceil(rows.length / size));
  const page = Math.min(Math.max(parseInt(here.page) || 1, 1), pages);
  const shown = columns.filter((column) => !column.blank);
  const kind = (column) => ({ className: column.text ? "" : "number" });

  const head = (column) => {
    const ariaSort = { [column.id]: "ascending", [`-${column.id}`]: "descending" }[sort] ?? null;
    const descend = ariaSort ? ariaSort === "ascending" : !column.text;
    const choose = () => amend({ [order]: `${descend ? "-" : ""}${column.id}`, page: null });
    const label = button(column.title, choose, {
      title: column.help ?? "",
      id: `${node.id}-by-${column.id}`,
    });
    return element("th", { ...kind(column), ariaSort }, label);
  };
  const line = (row) => {
    const onclick = (event) => event.target.closest("a") || location.assign(link(row));
    return element(
      "tr",
      { onclick },
      shown.map((column) => element("td", kind(column), column.show(row))),
    );
  };
  const turn = (label, to) =>
    button(label, () => amend({ page: to }), {
      disabled: to === page || to < 1 || to > pages,
      id: `${node.id}-${label}`,
    });
  const sizes = element(
    "select",
    { onchange: () => amend({ size: sizes.value, page: null }) },
    PAGE_SIZES.map((n) => new Option(n, n, false, n === size)),
  );

  const focused = document.activeElement?.id;
  const body = element("tbody", {}, rows.slice((page - 1) * size, page * size).map(line));
  fill(
    node,
    element(
      "table",
      { className: "listing" },
      element("thead", {}, element("tr", {}, shown.map(head))),
      body,
    ),
    element(
      "div",
      { className: "bar pager" },
      element("span", { className: "count" }, counted(rows.length, noun)),
      element("label", {}, sizes, " a page"),
      [turn("First", 1), turn("Previous", page - 1), `Page ${page} of ${pages}`],
      [turn("Next", page + 1), turn("Last", pages)],
    ),
  );
  if (focused) byId(focused)?.focus();
}
