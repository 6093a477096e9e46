// The address holds all that is on view, so that a copy of it, Back and reload give the same page.
// It is index.html#NAME?show=doubtful&sort=-snr, where both the name and the choices are optional.

const FILTERS = ["show", "flag", "field", "snr", "q", "sort", "size"];

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function readAddress() {
  const hash = location.hash.slice(1);
  // A name that was typed as it is may hold a ? or a %.
  const typed = [decoded(hash), hash].find(
    (name) => !hash.startsWith("?") && sightlines.name.includes(name),
  );
  if (typed) return { name: typed };
  const [name, choices] = hash.split("?");
  return { ...Object.fromEntries(new URLSearchParams(choices)), name: decoded(name) };
}

function addressOf({ name, ...choices }) {
  const given = Object.entries(choices).filter(([, value]) => value != null && value !== "");
  const query = String(new URLSearchParams(given)).replaceAll("%2C", ",");
  const address = `${encodeURIComponent(name ?? "").replaceAll("%2B", "+")}${query && `?${query}`}`;
  return `#${address}`;
}

let here = {};
const filters = () => Object.fromEntries(FILTERS.map((name) => [name, here[name]]));

/** Change the address without adding a step for Back to undo, and without drawing. */
function record(changes) {
  here = { ...here, ...changes };
  history.replaceState(null, "", addressOf(here));
}

function amend(changes) {
  record(changes);
  draw();
}

/** Numbers from the address, such as a range; null unless there are `count` of them. */
function numbersIn(text, count) {
  const numbers = (text ?? "").split(",").map(parseFloat);
  return numbers.length === count && numbers.every(Number.isFinite) ? numbers : null;
}

const asText = (numbers) => numbers.map((value) => Number(value.toPrecision(8))).join(",");
