// The slice viewer. All that it shows follows from `view`, which the page's address holds.
// The controls are set from `view` and never read back, so nothing that a browser restores in them can mislead.
const byId = (id) => document.getElementById(id);
const root = byId("viewer");
const isAlone = document.querySelectorAll("section").length === 1;
const scenes = JSON.parse(root.dataset.scenes);
const SLABS = [1, 3, 5, 9, 15, 25];
const WHEEL_PIXELS = 50; // for one slice, which a trackpad sends in many small steps
const HEADER_PIXELS = 22;
let scene, view;
let panels = [];
let tool = "window";
let pointer = null; // the pane under the pointer, with the pointer's last event

const add = (parent, name, properties = {}) => parent.appendChild(Object.assign(document.createElement(name), properties));
const press = (button, isOn) => button.setAttribute("aria-pressed", Boolean(isOn));
const scaleNumber = () => scene.layers[view.layer].scale;
const windowOf = (number) => view.windows.slice(2 * number, 2 * number + 2);
const nativeZoom = () => 1 / Math.min(scene.voxel[2], scene.voxel[scene.shape[1] > 1 ? 1 : 0]);
const isStack = () => scene.shape[0] > 1 && scene.shape[1] > 1;
const digits = (value) => Number(value.toPrecision(4));

// The view that an address asks for. Whatever it lacks, or has wrong, is as the scene starts.
function openView(address) {
  const given = new URLSearchParams(address);
  const numbers = (key, usual, isValid = () => true) => {
    const found = given.get(key)?.split(",").map(Number) ?? [];
    return found.length === usual.length && found.every(Number.isFinite) && isValid(found) ? found : usual;
  };
  const oneOf = (key, usual, choices) => numbers(key, [usual], ([value]) => choices.includes(value))[0];
  const number = oneOf("scene", 0, [...scenes.keys()]);
  scene = scenes[number];
  const ruler = numbers("ruler", Array(7).fill(-1));
  view = {
    scene: number,
    layer: oneOf("layer", 0, [...scene.layers.keys()]),
    at: numbers("at", scene.at, (at) => at.every((index, a) => Number.isInteger(index) && index >= 0 && index < scene.shape[a])),
    all: oneOf("all", Number(scene.sideBySide), [0, 1]),
    errors: oneOf("errors", 0, [Number(scene.labelled)]),
    doubt: oneOf("doubt", 0, [Number(Boolean(scene.uncertainty))]),
    depth: isStack() ? oneOf("depth", 1, [0, 1, 2]) : 0,
    slab: oneOf("slab", 1, SLABS),
    mip: oneOf("mip", 0, [0, 1]),
    windows: numbers("windows", scene.scales.flatMap((scale) => scale.window), (ends) => ends.every((end, n) => n % 2 === 0 || end > ends[n - 1])),
    zoom: numbers("zoom", [0], ([zoom]) => zoom > 0)[0], // 0 fits the breast to the screen
    centre: numbers("centre", scene.fitted.centre),
    ruler: ruler[0] < 0 ? null : ruler,
  };
  byId("layers").replaceChildren();
  scene.layers.forEach(({ name }, layer) => add(byId("layers"), "button", { textContent: name, title: name, onclick: () => change({ layer, all: 0 }) }));
  const slabs = SLABS.map((count) => new Option(count > 1 ? `${digits(count * scene.voxel[0])} mm` : "off", count));
  byId("slab").replaceChildren(...slabs);
  draw();
}

function saveView() {
  const pairs = Object.entries(view).filter(([, value]) => value !== null);
  const text = (value) => [value].flat().map((number) => Number(number.toPrecision(9)));
  history.replaceState(null, "", `#${pairs.map(([key, value]) => `${key}=${text(value)}`).join("&")}`);
}

let saving;
function change(changes) {
  view = { ...view, ...changes };
  clearTimeout(saving);
  saving = setTimeout(saveView, 150); // browsers refuse an address that changes with every move of the mouse
  draw();
}

// Lay out a panel for each volume, in as many columns as show them largest, and return the zoom that fits.
function arrange() {
  const top = isAlone ? Math.min(root.getBoundingClientRect().top + scrollY, 0.3 * innerHeight) : 8;
  root.style.height = `${Math.max(Math.floor(innerHeight - top - 8), 420)}px`;
  const planes = scene.shape[1] > 1 ? [PLANES[0], ...(view.depth ? [PLANES[view.depth]] : [])] : [PLANES[1]];
  const count = view.all ? scene.layers.length : 1;
  const size = scene.fitted.size;
  const heights = planes.map(({ up }, n) => (n ? clamp(size[up], 0.2 * size[1], 0.6 * size[1]) : size[up]));
  const [wide, tall] = [Math.max(...planes.map(({ across }) => size[across])), heights.reduce((sum, each) => sum + each)];
  const { clientWidth, clientHeight } = byId("panels");
  const zoomWith = (columns) => Math.min((clientWidth / columns - 6) / wide, (clientHeight / Math.ceil(count / columns) - HEADER_PIXELS - 8) / tall);
  const columns = Array.from({ length: count }, (_, n) => n + 1).reduce((best, each) => (zoomWith(each) > zoomWith(best) ? each : best));
  byId("panels").style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
  const layout = JSON.stringify([view.scene, count, planes]);
  if (byId("panels").dataset.layout !== layout) {
    byId("panels").dataset.layout = layout;
    byId("panels").replaceChildren();
    pointer = null;
    panels = Array.from({ length: count }, () => {
      const panel = add(byId("panels"), "div");
      const header = add(panel, "header");
      const panes = planes.map((plane, n) => listenTo(new Pane(add(panel, "canvas", { style: `flex-grow: ${(100 * heights[n]) / tall}` }), plane)));
      return { name: add(header, "b"), value: add(header, "output"), panes };
    });
  }
  return Math.max(zoomWith(columns), 0.01) * devicePixelRatio;
}

function showControls() {
  const offered = { scene: scenes.length > 1, layers: scene.layers.length > 1, all: scene.layers.length > 1, errors: scene.labelled, doubt: scene.uncertainty };
  for (const [id, isOffered] of Object.entries(offered)) byId(id).hidden = !isOffered;
  for (const id of ["slice", "slab", "depth"]) byId(id).parentElement.hidden = !isStack();
  for (const id of ["all", "errors", "doubt", "mip"]) press(byId(id), view[id]);
  for (const id of ["window", "pan", "ruler"]) press(byId(id), id === tool);
  const [black, white] = windowOf(scaleNumber());
  byId("slice").max = scene.shape[0] - 1;
  const values = { scene: view.scene, slice: view.at[0], slab: view.slab, depth: view.depth, level: digits((black + white) / 2), width: digits(white - black) };
  for (const [id, value] of Object.entries(values)) if (!byId(id).matches("[type=number]:focus")) byId(id).value = value;
  byId("unit").value = scene.scales[scaleNumber()].absolute ? "1/mm" : "arbitrary units";
  const half = digits((white - black) / 2);
  byId("shades").value = view.errors ? `Blue is −${half}, red +${half}` : `Black is ${digits(black)}, white ${digits(white)}`;
  byId("about").textContent = scene.about;
}

// Fetch all that the view needs, and only then paint it and name it, so that names and pictures always agree.
async function render() {
  showControls();
  const fitted = arrange();
  const [shown, now, places] = [scene, { ...view, zoom: view.zoom || fitted }, panels];
  root.dataset.zoom = now.zoom;
  const under = pointer && voxelAt(shown, pointer.pane.pointUnder(shown, now, pointer.event));
  const isInside = under?.every((index, a) => index >= 0 && index < shown.shape[a]);
  const [at, cut] = isInside ? [under, pointer.pane.plane.cut] : [now.at, 0];
  const valueOf = async (layer, label) => {
    const read = (each) => readBox(each, slabAround(shown, now, at, cut));
    const [{ values, isWhole }, truth] = [await read(layer), label && (await read(label))];
    const text = (value) => value.toFixed(clamp(layer.decimals, 0, 100)) + (shown.scales[layer.scale].absolute ? " /mm" : "");
    if (!isWhole || Number.isNaN(values[0])) return isWhole ? "left out" : "";
    return text(values[0]) + (truth?.isWhole ? `, error ${text(values[0] - truth.values[0])}` : "");
  };
  const contents = await Promise.all(places.map(async ({ panes }, n) => {
    const layer = shown.layers[now.all ? n : now.layer];
    const isFirst = layer === shown.layers[0];
    const [label, doubt] = [now.errors && !isFirst && shown.layers[0], now.doubt && isFirst && shown.uncertainty];
    const read = (pane, each) => each && pane.read(shown, now, each);
    const pictures = await Promise.all(panes.map(async (pane) => ({ picture: await read(pane, layer), label: await read(pane, label), doubt: await read(pane, doubt) })));
    return { layer, pictures, value: (await valueOf(layer, label)) + (doubt ? ` ± ${await valueOf(doubt)}` : "") };
  }));
  contents.forEach(({ layer, pictures, value }, n) => {
    const shades = now.windows.slice(2 * layer.scale, 2 * layer.scale + 2);
    Object.assign(places[n].name, { textContent: layer.name, title: layer.name });
    Object.assign(places[n], { pictures }).value.value = value;
    places[n].panes.forEach((pane, k) => pane.paint(shown, now, shades, pictures[k]));
  });
  [...byId("layers").children].forEach((button, layer) => press(button, !now.all && layer === now.layer));
  const mm = centreOf(shown, at).map((value, a) => `${"zyx"[a]} ${value.toFixed(2)}`);
  const slab = now.slab > 1 && cut === 0 ? `, ${now.mip ? "maximum" : "mean"} over a slab` : "";
  const height = `${((now.at[0] + 0.5) * shown.voxel[0]).toFixed(1)} mm above the lowest face`;
  byId("readout").textContent = [
    isStack() && `Slice ${now.at[0] + 1} of ${shown.shape[0]}, ${height}`,
    `${isInside ? "Pointer" : "Mark"} at ${mm.join(", ")} mm, voxel [${at.join(", ")}]${slab}`,
    now.ruler && `Ruler ${rulerLength(now).toFixed(2)} mm`,
  ].filter(Boolean).join("  ·  ");
  byId("zoom").value = `${Math.round((100 * now.zoom) / nativeZoom())}%`;
  return contents.every(({ pictures }) => pictures.flatMap(Object.values).every((found) => !found || found.isWhole));
}

let isDrawing = false;
let isStale = false;
async function draw() {
  isStale = true;
  if (isDrawing) return;
  root.ariaBusy = isDrawing = true;
  let isWhole;
  while (isStale) {
    isStale = false;
    isWhole = await render();
  }
  isDrawing = false;
  if (!isWhole && document.readyState === "loading") setTimeout(draw, 300);
  else root.ariaBusy = false;
}

const presentZoom = () => view.zoom || Number(root.dataset.zoom);
const pointUnder = (pane, event) => pane.pointUnder(scene, { ...view, zoom: presentZoom() }, event);

function moveSlices(by) {
  if (isStack()) change({ at: view.at.with(0, clamp(view.at[0] + by, 0, scene.shape[0] - 1)) });
}

function setWindow(level, width) {
  if (Number.isFinite(level) && width > 0) change({ windows: view.windows.toSpliced(2 * scaleNumber(), 2, level - width / 2, level + width / 2) });
}

function windowAllInView() {
  const { values } = panels[view.all ? view.layer : 0].pictures[0].picture;
  const [low, high] = values.reduce(([least, most], value) => [value < least ? value : least, value > most ? value : most], [Infinity, -Infinity]);
  setWindow((low + high) / 2, high - low);
}

// What is under the pointer stays there. Without a pointer, the marked voxel comes to the middle.
function zoomTo(zoom) {
  if (!pointer) return change({ zoom, centre: centreOf(scene, view.at) });
  const fixed = pointUnder(pointer.pane, pointer.event);
  change({ zoom, centre: AXES.map((a) => fixed[a] + ((view.centre[a] - fixed[a]) * presentZoom()) / zoom) });
}

function zoomBy(factor) {
  const [before, native] = [presentZoom(), nativeZoom()];
  const after = clamp(before * factor, native / 50, native * 200);
  const passesNative = Math.abs(before / native - 1) > 1e-6 && (before - native) * (after - native) < 0;
  zoomTo(passesNative ? native : after);
}

function listenTo(pane) {
  let drag = null;
  let scrolled = 0;
  const { canvas, plane } = pane;
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    if (view.all) change({ layer: panels.findIndex(({ panes }) => panes.includes(pane)) });
    drag = { event, view, point: pointUnder(pane, event), tool: event.button || event.shiftKey ? "pan" : tool, hasMoved: false };
  };
  canvas.onpointermove = (event) => {
    pointer = { pane, event };
    const [right, down] = drag ? [event.clientX - drag.event.clientX, event.clientY - drag.event.clientY] : [0, 0];
    if (!drag || !(drag.hasMoved ||= Math.hypot(right, down) > 3)) return draw();
    if (drag.tool === "ruler") return change({ ruler: [plane.cut, ...drag.point, ...pointUnder(pane, event)] });
    if (drag.tool === "window") {
      const [black, white] = drag.view.windows.slice(2 * scaleNumber());
      return setWindow((black + white) / 2 + ((white - black) * down) / 300, (white - black) * 2 ** (right / 150));
    }
    const [centre, mm] = [[...drag.view.centre], devicePixelRatio / presentZoom()];
    centre[plane.across] -= right * mm;
    centre[plane.up] += down * mm;
    change({ centre });
  };
  canvas.onpointerup = (event) => {
    if (drag && !drag.hasMoved && !event.button) {
      change({ at: voxelAt(scene, drag.point).map((index, a) => clamp(index, 0, scene.shape[a] - 1)), ruler: null });
    }
    drag = null;
  };
  canvas.onpointerleave = () => {
    pointer = drag = null;
    draw();
  };
  canvas.addEventListener("wheel", (event) => {
    if (!isAlone && !root.matches(":focus-within")) return; // a long page scrolls on past the viewer
    event.preventDefault();
    pointer = { pane, event };
    const pixels = event.deltaY * (event.deltaMode ? WHEEL_PIXELS : 1);
    if (event.ctrlKey || event.metaKey) return zoomBy(2 ** (-clamp(pixels, -40, 40) / 100));
    scrolled = scrolled * pixels > 0 ? scrolled + pixels : pixels;
    if (Math.abs(scrolled) < WHEEL_PIXELS) return;
    moveSlices(-Math.sign(scrolled));
    scrolled = 0;
  }, { passive: false });
  return pane;
}

const BUTTONS = {
  fit: () => change({ zoom: 0, centre: scene.fitted.centre }),
  native: () => zoomTo(nativeZoom()),
  tissue: () => change({ windows: scene.scales.flatMap((scale) => scale.window) }),
  range: windowAllInView,
};
for (const id of ["all", "errors", "doubt", "mip"]) BUTTONS[id] = () => change({ [id]: 1 - view[id] });
for (const id of ["window", "pan", "ruler"]) BUTTONS[id] = () => ((tool = id), draw());
for (const [id, onclick] of Object.entries(BUTTONS)) byId(id).onclick = onclick;

const KEYS = {
  ArrowUp: () => moveSlices(1),
  ArrowRight: () => moveSlices(1),
  ArrowDown: () => moveSlices(-1),
  ArrowLeft: () => moveSlices(-1),
  PageUp: () => moveSlices(10),
  PageDown: () => moveSlices(-10),
  Home: () => moveSlices(-Infinity),
  End: () => moveSlices(Infinity),
  "+": () => zoomBy(Math.SQRT2),
  "=": () => zoomBy(Math.SQRT2),
  "-": () => zoomBy(Math.SQRT1_2),
  0: BUTTONS.fit,
  1: BUTTONS.native,
  r: BUTTONS.tissue,
  a: BUTTONS.range,
  c: () => change({ layer: (view.layer + 1) % scene.layers.length, all: 0 }),
};
(isAlone ? document : root).addEventListener("keydown", (event) => {
  const action = KEYS[event.key.length === 1 ? event.key.toLowerCase() : event.key];
  if (!action || event.altKey || event.ctrlKey || event.metaKey || event.target.matches("select, [type=number]")) return;
  event.preventDefault();
  action();
});

byId("slice").oninput = ({ target }) => change({ at: view.at.with(0, Number(target.value)) });
for (const id of ["slab", "depth"]) byId(id).onchange = ({ target }) => change({ [id]: Number(target.value) });
byId("scene").onchange = ({ target }) => (openView(`scene=${target.value}`), change({}));
byId("level").onchange = byId("width").onchange = () => setWindow(byId("level").valueAsNumber, byId("width").valueAsNumber);
// A list or a number gives the keys back to the pictures once it is set.
root.addEventListener("change", ({ target }) => target.tagName === "SELECT" && root.focus({ preventScroll: true }));
root.addEventListener("keydown", ({ key, target }) => key === "Enter" && target.type === "number" && root.focus({ preventScroll: true }));
root.addEventListener("focusout", draw);

function followAddress() {
  const holdsView = location.hash.includes("="); // and not the name of a section
  clearTimeout(saving);
  if (holdsView || !view || !location.hash) openView(location.hash.slice(1));
  if (holdsView && !isAlone) root.scrollIntoView();
}

scenes.forEach((each, s) => {
  add(byId("scene"), "option", { textContent: each.title, value: s });
  [...each.layers, each.uncertainty].forEach((layer, n) => layer && (layer.id = `slice-${s}-${n}`));
});
byId("first-click").hidden = isAlone;
addEventListener("hashchange", followAddress);
addEventListener("pageshow", draw);
addEventListener("resize", draw);
followAddress();
