// Data, loaded when they are first needed. A page opened from disk may load scripts but may not
// fetch files, so each file of data is a script that calls `ohsurveyData`. See html/bundle.py.

const FILES_KEPT = 12;
const arrived = new Map();
const loaded = new Map();
window.ohsurveyData = (name, ...parts) => arrived.set(name, parts);

function loadScript(path) {
  return new Promise((resolve, reject) => {
    const script = element("script", { src: path });
    script.onload = () => resolve(script.remove());
    script.onerror = () =>
      reject(new Error(`${path} is missing. A report needs its whole folder, unpacked.`));
    document.head.append(script);
  });
}

let plotlyLoading;
const loadPlotly = () => (plotlyLoading ??= loadScript("assets/plotly.min.js"));

function inflate(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")));
}

/** Undo `_squeezed` of html/bundle.py. */
function restore(bytes) {
  const n = bytes.length / 4;
  const bits = new Uint32Array(n);
  let [step, value] = [0, 0];
  for (let i = 0; i < n; i++) {
    const stored =
      bytes[i] | (bytes[n + i] << 8) | (bytes[2 * n + i] << 16) | (bytes[3 * n + i] << 24);
    step = (step + stored - 128) | 0;
    bits[i] = value = (value + step) | 0;
  }
  return new Float32Array(bits.buffer);
}

async function readData(name) {
  await loadScript(`data/${name}.js`);
  if (!arrived.has(name)) throw new Error(`data/${name}.js is damaged. Copy the report again.`);
  const [stamp, json, packed] = arrived.get(name);
  arrived.delete(name);
  if (stamp !== about.stamp) throw new Error("The report has been written again. Reload the page.");
  const [text, buffer] = await Promise.all([inflate(json).text(), inflate(packed).arrayBuffer()]);
  const numbers = restore(new Uint8Array(buffer));
  const revive = (_, value) => (value?.slice32 ? numbers.subarray(...value.slice32) : value);
  return numbers.length ? JSON.parse(text, revive) : JSON.parse(text);
}

function loadData(name) {
  if (!loaded.has(name)) {
    if (loaded.size >= FILES_KEPT) loaded.delete(loaded.keys().next().value);
    loaded.set(name, readData(name));
  }
  return loaded.get(name);
}
