// What every view shares. Users' text reaches the page only as text nodes, and never reaches
// Plotly, which would read markup in it.

const byId = (id) => document.getElementById(id);
const about = JSON.parse(byId("about").textContent);

// Mostly from Okabe and Ito's palette, which survives colour blindness.
const COLOURS = {
  data: "#4a4f57",
  model: "#d55e00",
  blue: "#0072b2",
  grey: "#c4c8ce",
  ink: "#1d2329",
};
const COMPONENT_COLOURS = [
  "#0072b2",
  "#009e73",
  "#cc79a7",
  "#e69f00",
  "#56b4e9",
  "#5b2a86",
  "#7a7a00",
];
const colourOf = (component) => COMPONENT_COLOURS[component % COMPONENT_COLOURS.length];

/** A node. Children may be nested in arrays, and those that are null or false are left out. */
function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  return fill(node, ...children);
}

function fill(node, ...children) {
  node.replaceChildren(
    ...children.flat(Infinity).filter((child) => child != null && child !== false),
  );
  return node;
}

const note = (...children) => element("p", { className: "note" }, children);
const button = (label, onclick, more = {}) =>
  element("button", { type: "button", onclick, ...more }, label);
const fixed = (value, places) => value?.toFixed(places).replace(/^-(?=[0.]*$)/, "") ?? "";
const counted = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
const span = (lo, hi, places = 1) => `${fixed(lo, places)} to ${fixed(hi, places)} km/s`;
const upTo = (n) => Array.from({ length: n }, (_, i) => i);

function plainTable(heads, rows, className = "") {
  const line = (tag, cells) =>
    element(
      "tr",
      {},
      cells.map((cell) => element(tag, {}, cell)),
    );
  return element(
    "table",
    { className },
    heads && line("th", heads),
    rows.map((row) => line("td", row)),
  );
}

/** The least and greatest of the finite values; [Infinity, -Infinity] if there is none. */
function extent(values) {
  let [lo, hi] = [Infinity, -Infinity];
  for (const value of values) {
    if (Number.isFinite(value)) [lo, hi] = [Math.min(lo, value), Math.max(hi, value)];
  }
  return [lo, hi];
}

function showTip({ clientX, clientY }, ...text) {
  const tip = fill(byId("tip"), text);
  tip.hidden = false;
  tip.style.left = "0";
  const top =
    clientY + 14 + tip.offsetHeight > innerHeight ? clientY - 8 - tip.offsetHeight : clientY + 14;
  Object.assign(tip.style, {
    left: `${Math.min(clientX + 8, innerWidth - tip.offsetWidth - 20)}px`,
    top: `${top}px`,
  });
}

function hideTip() {
  byId("tip").hidden = true;
}

const raised = (flags, known = about.flags) => known.filter((flag) => flags & flag.bit);
const flagChip = ({ name, meaning, doubtful }) =>
  element(
    "abbr",
    {
      className: doubtful ? "flag doubt" : "flag",
      ariaDescription: meaning,
      onmouseenter: (event) => showTip(event, meaning),
      onmouseleave: hideTip,
    },
    name,
  );
const flagChips = (flags, known) => raised(flags, known).flatMap((flag) => [flagChip(flag), " "]);

/** Round numbers for the ticks of a logarithmic scale, from the logarithms of its ends. */
function logTicks(lo, hi) {
  if (!(hi - lo > 0.5)) return null;
  const steps = hi - lo > 2.2 ? [1] : hi - lo > 1 ? [1, 3] : [1, 1.5, 2, 3, 5, 7];
  return upTo(Math.ceil(hi - lo) + 1).flatMap((n) =>
    steps.map((step) => Number(`${step}e${Math.floor(lo) + n}`)),
  );
}

/** What a catalogue's column is called on the page, without its line. */
const LABELS = {
  velocity: "v (km/s)",
  fwhm: "FWHM (km/s)",
  tau: "Peak τ",
  tb: "Peak T (K)",
  tex: "Tex (K)",
  int_tau: "∫τ dv (km/s)",
  int_tb: "∫T dv (K km/s)",
  log_n_oh: "log N(OH) (cm⁻²)",
  n_oh_per_tex: "N/Tex (10¹⁴ cm⁻²/K)",
  limit: "3σ limit",
  ratio_1667_1665: "1667/1665",
  ratio_1612_1667: "1612/1667",
  ratio_1720_1667: "1720/1667",
  sum_rule_residual: "Sum-rule residual (km/s)",
  snr: "S/N",
  flip: "Satellite flip",
};
const KINDS = { tau: "τ", absorption: "1 − exp(−τ)", texp: "Texp (K)", tb: "T (K)" };

/** A column's name as [quantity, line], where the line may be undefined. */
const splitLine = (column) => (column in LABELS ? [column] : column.split(/_(?=\d{4}$)/));

function labelOf(column) {
  const [quantity, line] = splitLine(column);
  return `${LABELS[quantity] ?? quantity}${line ? `, ${line}` : ""}`;
}

const PLOT_CONFIG = {
  displayModeBar: false,
  scrollZoom: true,
  doubleClick: false,
  showTips: false,
};
const PLOT_FONT = { family: "system-ui, sans-serif", size: 11, color: COLOURS.ink };

const LEGEND_ABOVE = {
  orientation: "h",
  x: 0,
  y: 1,
  yanchor: "bottom",
  bgcolor: "#fff0",
  itemclick: false,
  itemdoubleclick: false,
};

const axis = (title, more = {}) => ({
  title: { text: title, standoff: 6 },
  showline: true,
  mirror: true,
  linecolor: "#9aa1a9",
  ticks: "inside",
  ticklen: 4,
  showgrid: false,
  zeroline: false,
  tickformat: "~g",
  ...more,
});

/** Draw or redraw a plot, and replace the handlers of its events. */
async function plot(node, traces, layout, handlers = {}, config = {}) {
  const whole = { font: PLOT_FONT, showlegend: false, hovermode: "closest", ...layout };
  const size = { width: node.clientWidth, height: node.clientHeight };
  await Plotly.react(node, traces, { ...size, ...whole }, { ...PLOT_CONFIG, ...config });
  for (const [event, handler] of Object.entries(handlers)) {
    node.removeAllListeners(event);
    node.on(event, handler);
  }
}
