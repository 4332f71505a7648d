// Reading voxels from the page, a tile at a time. viewer.py packs them. Every triple is in (z, y, x) order.
"use strict";
const AXES = [0, 1, 2];
const TILE = Number(document.getElementById("viewer").dataset.tile);
const MOST_TILES = 2000; // that are kept unpacked, which is up to 500 MB
const unpacked = new Map();
const packedSlices = new Map();

// Null while the browser has not read that far. An element is whole once something follows it.
function packedTiles(id) {
  const element = document.getElementById(id);
  if (!packedSlices.has(id) && element?.nextSibling) packedSlices.set(id, element.textContent.split(","));
  return packedSlices.get(id) ?? null;
}

async function unpack(text, count) {
  const letters = atob(text);
  const packed = new Uint8Array(letters.length);
  for (let n = 0; n < packed.length; n++) packed[n] = letters.charCodeAt(n);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const codes = new Int32Array(count);
  for (let n = 0, code = 0; n < count; n++) {
    let zigzag = 0;
    for (let at = n, shift = 0; at < bytes.length; at += count, shift += 8) zigzag |= bytes[at] << shift;
    codes[n] = code += (zigzag >>> 1) ^ -(zigzag & 1);
  }
  return codes;
}

function tile(layer, z, row, column, count) {
  const key = `${layer.id}-${z}-${row}-${column}`;
  const packed = packedTiles(`${layer.id}-${z}`);
  if (!packed) return null;
  const codes = unpacked.get(key) ?? unpack(packed[row * Math.ceil(layer.shape[2] / TILE) + column], count);
  unpacked.delete(key); // so that the map's first key is the one that was used longest ago
  unpacked.set(key, codes);
  if (unpacked.size > MOST_TILES) unpacked.delete(unpacked.keys().next().value);
  return codes;
}

// The voxels from `low` up to `high`, as the mean or the maximum of each block of `step` voxels.
// A block that the layer does not cover is NaN. `isWhole` is false if slices are still on their way.
async function readBox(layer, { low, high, step, maximum }) {
  const shape = AXES.map((a) => Math.max(Math.ceil((high[a] - low[a]) / step[a]), 0));
  const values = new Float64Array(shape[0] * shape[1] * shape[2]).fill(maximum ? -Infinity : 0);
  const counts = new Uint32Array(values.length);
  const origin = AXES.map((a) => low[a] - layer.first[a]);
  const from = origin.map((index) => Math.max(index, 0));
  const to = AXES.map((a) => Math.min(high[a] - layer.first[a], layer.shape[a]));
  const columnOf = Int32Array.from({ length: Math.max(to[2], 0) }, (_, x) => Math.floor((x - origin[2]) / step[2]));
  let isWhole = true;

  async function gather(z, top, left) {
    const [height, width] = [Math.min(TILE, layer.shape[1] - top), Math.min(TILE, layer.shape[2] - left)];
    const codes = await tile(layer, z, top / TILE, left / TILE, height * width);
    if (!codes) return void (isWhole = false);
    const [start, stop] = [Math.max(from[2], left), Math.min(to[2], left + width)];
    for (let y = Math.max(from[1], top); y < Math.min(to[1], top + height); y++) {
      const target = (Math.floor((z - origin[0]) / step[0]) * shape[1] + Math.floor((y - origin[1]) / step[1])) * shape[2];
      for (let x = start, source = (y - top) * width + start - left; x < stop; x++, source++) {
        const n = target + columnOf[x];
        values[n] = maximum ? Math.max(values[n], codes[source]) : values[n] + codes[source];
        counts[n]++;
      }
    }
  }

  for (let z = from[0]; z < to[0]; z++) {
    const tiles = [];
    for (let top = from[1] - (from[1] % TILE); top < to[1]; top += TILE) {
      for (let left = from[2] - (from[2] % TILE); left < to[2]; left += TILE) tiles.push(gather(z, top, left));
    }
    await Promise.all(tiles);
  }
  const unit = 10 ** layer.decimals;
  for (let n = 0; n < values.length; n++) values[n] = counts[n] ? values[n] / (maximum ? 1 : counts[n]) / unit : NaN;
  return { values, shape, isWhole };
}
