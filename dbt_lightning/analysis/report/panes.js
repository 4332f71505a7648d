// One picture of the viewer: a plane through the marked voxel, with its scale bar, marker and ruler.
const PLANES = [
  { cut: 0, up: 1, across: 2 },
  { cut: 1, up: 0, across: 2 },
  { cut: 2, up: 0, across: 1 },
];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const centreOf = (scene, at) => AXES.map((a) => scene.low[a] + (at[a] + 0.5) * scene.voxel[a]);
const voxelAt = (scene, point) => AXES.map((a) => Math.floor((point[a] - scene.low[a]) / scene.voxel[a]));

// The voxel `at`, or in plane the slab around it.
function slabAround(scene, view, at, cut) {
  const box = { low: [...at], high: at.map((index) => index + 1), step: [1, 1, 1], maximum: Boolean(view.mip) };
  if (cut === 0) {
    const reach = (view.slab - 1) / 2;
    [box.low[0], box.high[0], box.step[0]] = [Math.max(at[0] - reach, 0), Math.min(at[0] + reach + 1, scene.shape[0]), view.slab];
  }
  return box;
}

class Pane {
  #lastRead = new Map();

  constructor(canvas, plane) {
    Object.assign(this, { canvas, plane });
  }

  // Where the view puts the scene on the canvas. `zoom` is in the screen's own pixels to a millimetre.
  #frame(scene, view) {
    const { up, across, cut } = this.plane;
    const box = this.canvas.getBoundingClientRect();
    const [width, height] = [box.width, box.height].map((side) => Math.max(Math.round(side * devicePixelRatio), 1));
    const middle = [...view.centre];
    if (cut !== 0 && scene.shape[1] > 1) {
      // In depth, as much of the stack as fits around the present slice.
      const spare = Math.max(scene.shape[0] * scene.voxel[0] - height / view.zoom, 0) / 2;
      const half = scene.low[0] + (scene.shape[0] * scene.voxel[0]) / 2;
      middle[0] = clamp(centreOf(scene, view.at)[0], half - spare, half + spare);
    }
    // Rounded, so that at 1:1 each voxel falls on one pixel.
    const left = Math.round(width / 2 - (middle[across] - scene.low[across]) * view.zoom);
    const bottom = Math.round(height / 2 + (middle[up] - scene.low[up]) * view.zoom);
    const pixelOf = (point) => [left + (point[across] - scene.low[across]) * view.zoom, bottom - (point[up] - scene.low[up]) * view.zoom];
    const pointAt = (x, y) => Object.assign(centreOf(scene, view.at), {
      [across]: scene.low[across] + (x - left) / view.zoom,
      [up]: scene.low[up] + (bottom - y) / view.zoom,
    });
    return { box, width, height, pixelOf, pointAt };
  }

  // In millimetres, at the middle of the pixel under the pointer.
  pointUnder(scene, view, { clientX, clientY }) {
    const { box, pointAt } = this.#frame(scene, view);
    const pixel = (offset) => Math.floor(offset * devicePixelRatio) + 0.5;
    return pointAt(pixel(clientX - Math.round(box.left)), pixel(clientY - Math.round(box.top)));
  }

  // What is in view, with no more detail than the screen can show.
  async read(scene, view, layer) {
    const { width, height, pointAt } = this.#frame(scene, view);
    const [first, last] = [pointAt(0, height), pointAt(width, 0)].map((corner) => voxelAt(scene, corner));
    const box = slabAround(scene, view, view.at, this.plane.cut);
    for (const a of [this.plane.up, this.plane.across]) {
      const step = (box.step[a] = Math.max(Math.floor(1 / (view.zoom * scene.voxel[a]) + 1e-6), 1));
      box.low[a] = clamp(Math.floor(first[a] / step) * step, 0, scene.shape[a]);
      box.high[a] = clamp(last[a] + step, 0, scene.shape[a]);
    }
    const key = JSON.stringify([layer.id, box]);
    const found = this.#lastRead.get(key) ?? { ...box, ...(await readBox(layer, box)) };
    if (found.isWhole) this.#lastRead.set(key, found);
    if (this.#lastRead.size > 3) this.#lastRead.delete(this.#lastRead.keys().next().value);
    return found;
  }

  // With a `label` it paints the error against that, and with a `doubt` it lays the uncertainty over the picture.
  paint(scene, view, [black, white], { picture, label, doubt }) {
    const { up, across } = this.plane;
    const frame = this.#frame(scene, view);
    const context = Object.assign(this.canvas, { width: frame.width, height: frame.height }).getContext("2d");
    const [columns, rows] = [picture.shape[across], picture.shape[up]];
    if (columns && rows && picture.isWhole) {
      const image = new ImageData(columns, rows);
      const [colours, gain] = [image.data, 255 / (white - black)];
      const fullDoubt = doubt && scene.scales[scene.uncertainty.scale].window[1];
      for (let row = 0, n = 0; row < rows; row++) {
        for (let pixel = 4 * (rows - 1 - row) * columns, end = n + columns; n < end; n++, pixel += 4) {
          const value = picture.values[n];
          let red, green, blue;
          if (Number.isNaN(value)) {
            (red = 16), (green = 28), (blue = 56);
          } else if (label) {
            const error = 2 * gain * (value - label.values[n]);
            (red = 255 + Math.min(error, 0)), (green = 255 - Math.abs(error)), (blue = 255 - Math.max(error, 0));
          } else {
            const orange = doubt ? 0.7 * clamp(doubt.values[n] / fullDoubt || 0, 0, 1) : 0;
            const grey = clamp(gain * (value - black), 0, 255) * (1 - orange);
            (red = grey + 255 * orange), (green = grey + 102 * orange), (blue = grey);
          }
          (colours[pixel] = red), (colours[pixel + 1] = green), (colours[pixel + 2] = blue), (colours[pixel + 3] = 255);
        }
      }
      const source = new OffscreenCanvas(columns, rows);
      source.getContext("2d").putImageData(image, 0, 0);
      const [x, y] = frame.pixelOf(AXES.map((a) => scene.low[a] + picture.low[a] * scene.voxel[a]));
      const [wide, tall] = [across, up].map((a) => picture.step[a] * scene.voxel[a] * view.zoom);
      context.imageSmoothingEnabled = Math.min(wide, tall) < 0.999;
      context.drawImage(source, x, y - rows * tall, columns * wide, rows * tall);
    }
    this.#annotate(context, scene, view, frame, picture.isWhole);
  }

  #annotate(context, scene, view, { width, height, pixelOf }, isWhole) {
    const { up, across, cut } = this.plane;
    const px = devicePixelRatio;
    context.font = `${12 * px}px system-ui, sans-serif`;

    function line(colour, ...ends) {
      context.beginPath();
      for (const [x, y] of ends) context.lineTo(x, y);
      Object.assign(context, { strokeStyle: colour, lineWidth: 1.5 * px }).stroke();
    }
    function write(text, x, y, textAlign, fillStyle = "#e8ebef") {
      Object.assign(context, { textAlign, fillStyle, strokeStyle: "#000", lineWidth: 3 * px, lineJoin: "round" });
      context.strokeText(text, x, y);
      context.fillText(text, x, y);
    }

    const [x, y] = pixelOf(centreOf(scene, view.at));
    const gap = Math.max(12 * px, 1.5 * scene.voxel[across] * view.zoom); // which leaves a speck in plain sight
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      line("#4af", [x + dx * gap, y + dy * gap], [x + dx * (gap + 8 * px), y + dy * (gap + 8 * px)]);
    }
    const longest = Math.min(width / 4, 160 * px) / view.zoom;
    const mm = [5, 2, 1].map((digit) => digit * 10 ** Math.floor(Math.log10(longest))).find((each) => each <= longest);
    line("#ffd84a", [width - 8 * px, height - 7 * px], [width - 8 * px - mm * view.zoom, height - 7 * px]);
    write(`${Number(mm.toPrecision(1))} mm`, width - 8 * px, height - 12 * px, "right", "#ffd84a");
    write(`${"zyx"[across]} →  ${"zyx"[up]} ↑`, 6 * px, height - 7 * px, "left");
    if (view.ruler?.[0] === cut) {
      const ends = [view.ruler.slice(1, 4), view.ruler.slice(4)];
      const [start, end] = ends.map(pixelOf);
      line("#5f6", start, end);
      write(`${rulerLength(view).toFixed(2)} mm`, end[0] + 8 * px, end[1] - 8 * px, "left", "#5f6");
    }
    if (!isWhole) write(document.readyState === "loading" ? "Reading the file…" : "This file is cut short.", width / 2, height / 2 - 30 * px, "center");
  }
}

// A ruler is its plane's number, and then its two ends.
const rulerLength = ({ ruler }) => Math.hypot(...AXES.map((a) => ruler[1 + a] - ruler[4 + a]));
