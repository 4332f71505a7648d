// Scrolling through a volume's slices, each of which is an image in the page.
"use strict";
(() => {
  const byId = (id) => document.getElementById(id);
  const [box, slider, flat] = ["light-box", "slice", "flat"].map(byId);
  const slices = [...byId("stack").children];
  const images = flat ? [...slices, flat] : slices;
  const factor = (id) => 2 ** Number(byId(id).value);

  function draw() {
    const shown = flat && byId("show-flat").checked ? flat : slices[Number(slider.value)];
    const middle = [(box.scrollLeft + box.clientWidth / 2) / box.scrollWidth, (box.scrollTop + box.clientHeight / 2) / box.scrollHeight];
    const [across, up] = shown.style.aspectRatio.split("/").map(Number);
    const fitted = Math.min(box.offsetWidth, (0.75 * window.innerHeight * across) / up);
    for (const image of images) image.hidden = image !== shown;
    shown.style.width = `${Math.floor(fitted * factor("zoom"))}px`;
    shown.style.filter = `brightness(${factor("brightness")}) contrast(${factor("contrast")})`;
    box.scrollTo(middle[0] * box.scrollWidth - box.clientWidth / 2, middle[1] * box.scrollHeight - box.clientHeight / 2);
    byId("place").textContent = shown.alt;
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
  document.addEventListener("keydown", (event) => {
    const by = { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key];
    if (by && event.target.type !== "range") move(event, by);
  });
  document.addEventListener("input", draw);
  window.addEventListener("resize", draw);
  draw();
})();
