"""Opening the pages in Chromium."""

import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright


class Reader:
    """Works a page's viewer with a real mouse and keyboard, and tells what it shows."""

    def __init__(self, page):
        self.page = page

    def open(self, path, place=""):
        self.page.goto("about:blank")
        self.page.goto(path.as_uri() + f"#{place}" * bool(place))
        self.settle()

    def settle(self):
        self.page.evaluate("new Promise(requestAnimationFrame)")
        self.page.locator("#viewer[aria-busy=false]").wait_for()

    def click(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.settle()

    def pixel_of(self, panel, point_mm):
        """Where the picture in plane has a point (z, y, x), from the canvas's corner."""
        zoom, (_, y, x) = self.page.evaluate("[presentZoom(), view.centre]")
        box = self.canvas(panel).bounding_box()
        return box["width"] / 2 + (point_mm[2] - x) * zoom, box["height"] / 2 - (point_mm[1] - y) * zoom

    def canvas(self, panel):
        return self.page.locator("#panels > div").nth(panel).locator("canvas").first

    def point_at(self, panel, point_mm):
        box, (x, y) = self.canvas(panel).bounding_box(), self.pixel_of(panel, point_mm)
        self.page.mouse.move(box["x"] + x, box["y"] + y)
        self.settle()

    def colour_at(self, panel, point_mm):
        script = "(canvas, [x, y]) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data].slice(0, 3)"
        return self.canvas(panel).evaluate(script, list(map(float, self.pixel_of(panel, point_mm))))

    def names(self):
        return self.page.locator("#panels b").all_text_contents()

    def values(self):
        return [float(text.split()[0]) for text in self.page.locator("#panels output").all_text_contents()]

    def readout(self):
        return self.page.locator("#readout").text_content()

    def voxel(self):
        return tuple(map(int, re.search(r"voxel \[(\d+), (\d+), (\d+)\]", self.readout()).groups()))


@contextmanager
def open_reader():
    """Its page is offline, and must raise no error."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("there is no Chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu", "--disable-quic"])
        page, errors = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True), []
        page.on("pageerror", lambda error: errors.append(error))
        yield Reader(page)
    assert not errors
