// Scrolling through a volume's slices, each of which is an image in the page.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const [box, slider, flat, depth, overlay] = ["light-box", "slice", "flat", "depth", "overlay"].map(byId);
  const [slices, classical, doubts] = ["stack", "classical", "doubts"].map((id) => [...(byId(id)?.children ?? [])]);
  const images = [...slices, ...classical, ...(flat ? [flat] : [])];
  const factor = (id) => 2 ** Number(byId(id).value);
  const isOn = (id) => Boolean(byId(id)?.checked);
  let row = 0.5; // of the picture's height, from its top, at which the view in depth cuts

  function draw() {
    const stack = isOn("show-classical") ? classical : slices;
    const shown = isOn("show-flat") ? flat : stack[Number(slider.value)];
    const middle = [(box.scrollLeft + box.clientWidth / 2) / box.scrollWidth, (box.scrollTop + box.clientHeight / 2) / box.scrollHeight];
    const [across, up] = shown.style.aspectRatio.split("/").map(Number);
    const fitted = Math.min(box.offsetWidth, (0.75 * window.innerHeight * across) / up);
    for (const image of images) image.hidden = image !== shown;
    byId("frame").style.width = `${Math.floor(fitted * factor("zoom"))}px`;
    shown.style.filter = depth.style.filter = `brightness(${factor("brightness")}) contrast(${factor("contrast")})`;
    box.scrollTo(middle[0] * box.scrollWidth - box.clientWidth / 2, middle[1] * box.scrollHeight - box.clientHeight / 2);
    byId("place").textContent = shown.alt;
    overlay.hidden = !isOn("show-doubt") || shown === flat;
    if (!overlay.hidden) overlay.style.maskImage = `url(${doubts[Number(slider.value)].src})`;
    byId("cut").hidden = depth.hidden = !isOn("show-depth") || shown === flat;
    if (!depth.hidden) drawDepth(stack, fitted);
  }

  // One row of every slice, with the support at the bottom, and a tick at the present slice.
  function drawDepth(stack, width) {
    const context = depth.getContext("2d");
    const [columns, rows] = [stack[0].naturalWidth, stack[0].naturalHeight];
    [depth.width, depth.height, depth.style.width] = [columns, stack.length, `${Math.floor(width)}px`];
    const line = Math.min(Math.floor(row * rows), rows - 1);
    stack.forEach((image, z) => context.drawImage(image, 0, line, columns, 1, 0, stack.length - 1 - z, columns, 1));
    context.fillStyle = "#4af";
    context.fillRect(0, stack.length - 1 - Number(slider.value), Math.ceil(columns / 60), 1);
    byId("cut").style.top = `${100 * row}%`;
  }

  function move(event, by) {
    event.preventDefault();
    slider.value = Number(slider.value) + by;
    if (flat) byId("show-flat").checked = false;
    draw();
  }

  box.addEventListener("wheel", (event) => event.deltaY && !event.ctrlKey && move(event, -Math.sign(event.deltaY)), { passive: false });
  box.addEventListener("dragstart", (event) => event.preventDefault());
  box.addEventListener("pointermove", (event) => event.buttons === 1 && box.scrollBy(-event.movementX, -event.movementY));
  byId("frame").addEventListener("click", (event) => {
    const frame = byId("frame").getBoundingClientRect();
    row = Math.min(Math.max((event.clientY - frame.top) / frame.height, 0), 1);
    draw();
  });
  document.addEventListener("keydown", (event) => {
    const by = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
    if (by && event.target.type !== "range") move(event, by);
    if (event.key === "c" && !event.ctrlKey && !event.metaKey) byId("show-classical")?.click();
  });
  document.addEventListener("input", draw);
  window.addEventListener("resize", draw);
  draw();
})();
