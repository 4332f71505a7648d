// The slice viewer. A scene holds volumes of bytes in (z, y, x) order, deflated and in base64.
"use strict";
(async () => {
  const byId = (id) => document.getElementById(id);
  if (!byId("scenes")) return;
  const scenes = JSON.parse(byId("scenes").textContent);
  const sliders = ["z", "y", "x"].map(byId);
  // The axis that a plane cuts, and those that run up and across it.
  const PLANES = [
    { cut: 0, up: 1, across: 2, title: "in plane (x across, y up)" },
    { cut: 1, up: 0, across: 2, title: "in depth (x across, z up)" },
    { cut: 2, up: 0, across: 1, title: "in depth (y across, z up)" },
  ];
  let scene;
  let panels = [];

  async function inflate(text) {
    const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  function add(parent, name, text = "") {
    return parent.appendChild(Object.assign(document.createElement(name), { textContent: text }));
  }

  function open() {
    scene = scenes[byId("scene").selectedIndex];
    const sizeMm = scene.shape.map((count, axis) => count * scene.voxel_mm[axis]);
    const planes = scene.shape[1] > 1 ? PLANES : [PLANES[1]];
    const widest = Math.max(...planes.map((plane) => sizeMm[plane.across]));
    const tall = planes.reduce((sum, plane) => sum + sizeMm[plane.up], 0);
    sliders.forEach((slider, axis) => {
      slider.max = scene.shape[axis] - 1;
      slider.value = scene.at[axis];
      slider.parentElement.hidden = planes.length === 1;
    });
    byId("errors").parentElement.hidden = !scene.labelled;
    byId("level").value = byId("width").value = 0;
    byId("about").textContent = scene.about;
    byId("panels").replaceChildren();
    panels = scene.volumes.flatMap((volume) => {
      const column = add(byId("panels"), "div");
      column.style.maxWidth = `${Math.min(640, (800 * widest) / tall)}px`; // so that all planes fit on a screen
      add(column, "b", volume.name).title = volume.name;
      return planes.map((plane) => {
        add(column, "small", plane.title);
        const canvas = add(column, "canvas");
        canvas.width = scene.shape[plane.across];
        canvas.height = scene.shape[plane.up];
        canvas.style.width = `${(100 * sizeMm[plane.across]) / widest}%`;
        canvas.style.aspectRatio = `${sizeMm[plane.across]} / ${sizeMm[plane.up]}`;
        canvas.addEventListener("click", (event) => {
          const box = canvas.getBoundingClientRect();
          sliders[plane.across].value = Math.floor(((event.clientX - box.left) / box.width) * canvas.width);
          sliders[plane.up].value = Math.floor(((box.bottom - event.clientY) / box.height) * canvas.height);
          draw();
        });
        return { volume, plane, canvas };
      });
    });
    draw();
  }

  function draw() {
    const at = sliders.map((slider) => Number(slider.value));
    const strides = [scene.shape[1] * scene.shape[2], scene.shape[2], 1];
    const [black, white] = scene.window;
    const width = (white - black) * 2 ** Number(byId("width").value);
    const low = (black + white) / 2 + Number(byId("level").value) * (white - black) - width / 2;
    const label = scene.labelled && byId("errors").checked ? scene.volumes[0] : null;
    for (const { volume, plane, canvas } of panels) {
      const context = canvas.getContext("2d");
      const image = context.createImageData(canvas.width, canvas.height);
      let pixel = 0;
      for (let up = canvas.height - 1; up >= 0; up--) {
        for (let across = 0; across < canvas.width; across++, pixel += 4) {
          const index = at[plane.cut] * strides[plane.cut] + up * strides[plane.up] + across * strides[plane.across];
          const value = scene.levels[volume.bytes[index]];
          if (label && volume !== label) {
            const error = (510 * (value - scene.levels[label.bytes[index]])) / width;
            image.data.set([255 + Math.min(error, 0), 255 - Math.abs(error), 255 - Math.max(error, 0), 255], pixel);
          } else {
            const grey = (255 * (value - low)) / width;
            image.data.set([grey, grey, grey, 255], pixel);
          }
        }
      }
      context.putImageData(image, 0, 0);
    }
    sliders.forEach((slider, axis) => {
      const mm = scene.low_mm[axis] + (at[axis] + 0.5) * scene.voxel_mm[axis];
      slider.nextElementSibling.textContent = `${mm.toFixed(1)} mm`;
    });
    const errors = label ? `; errors from blue, −${(width / 2).toPrecision(2)}, to red, +${(width / 2).toPrecision(2)}` : "";
    byId("window").textContent = `Window ${low.toPrecision(3)} to ${(low + width).toPrecision(3)}${scene.unit}${errors}`;
  }

  for (const { title, volumes } of scenes) {
    add(byId("scene"), "option", title);
    for (const volume of volumes) volume.bytes = await inflate(volume.data);
  }
  byId("scene").parentElement.hidden = scenes.length === 1;
  byId("scene").addEventListener("change", open);
  for (const control of [...sliders, ...["level", "width", "errors"].map(byId)]) control.addEventListener("input", draw);
  open();
  byId("viewer").hidden = false;
})();
