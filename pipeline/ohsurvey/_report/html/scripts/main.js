// Shows the view that the address names.

const VIEWS = {
  sightlines: drawList,
  maps: drawMaps,
  masers: drawMasers,
  structures: drawStructures,
  review: drawReview,
  flags: () => {},
  run: drawHistograms,
};
let drawings = 0;

function complain(...message) {
  fill(byId("problem"), message).hidden = message.length === 0;
}

function showOverview(view) {
  document.title = `${about.title}: ohsurvey report`;
  for (const name in VIEWS) byId(`view-${name}`)?.toggleAttribute("hidden", name !== view);
  for (const tab of document.querySelectorAll("nav [data-view]")) {
    const name = tab.dataset.view;
    tab.href = addressOf({ view: name === "sightlines" ? null : name, ...filters() });
    tab.ariaCurrent = name === view ? "page" : null;
  }
  byId("filtering").hidden = !["sightlines", "maps"].includes(view);
  drawFilters();
}

/** While it works, the page is marked `aria-busy`. A drawing that a later one overtakes stops. */
async function draw() {
  const number = ++drawings;
  const isCurrent = () => number === drawings;
  const named = Boolean(here.name || here.key);
  const row = named ? addressedRow() : -1;
  document.body.ariaBusy = "true";
  hideTip();
  complain();
  byId("fit").hidden = row < 0;
  byId("overview").hidden = row >= 0;
  try {
    if (row >= 0) {
      await drawFit(row, isCurrent);
    } else {
      if (named)
        complain(
          `This report ${about.whole ? "has" : "lists"} no sightline “${here.name || here.key}”.`,
        );
      here = { ...here, name: null, key: null };
      const view =
        byId(`view-${here.view}`) && Object.hasOwn(VIEWS, here.view) ? here.view : "sightlines";
      showOverview(view);
      await VIEWS[view](isCurrent);
    }
  } catch (error) {
    if (row >= 0) {
      byId("picture").hidden = true;
      fill(byId("values"));
    }
    complain(error.message);
    console.error(error);
  }
  if (isCurrent()) document.body.ariaBusy = "false";
}

function visit() {
  here = readAddress();
  return draw();
}

async function start() {
  // Plotly is slow to load, so it is begun as soon as a fit is likely. A failure is reported later.
  const prepare = () => loadPlotly().catch(() => {});
  if (/^#[^?]/.test(location.hash)) prepare();
  byId("sightlines").addEventListener("pointermove", prepare, { once: true });
  sightlines = await loadData("sightlines");
  readMarks();
  watchFilters();
  watchKeys();
  for (const save of document.querySelectorAll(".save")) save.onclick = saveEdits;
  let resizing;
  addEventListener("resize", () => {
    clearTimeout(resizing);
    resizing = setTimeout(draw, 150);
  });
  addEventListener("storage", () => (readMarks(), draw()));
  addEventListener("hashchange", visit);
  await visit();
}

start().catch((error) => complain(error.message));
