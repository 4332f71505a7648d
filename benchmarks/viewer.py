"""What the page of slices costs for an unbinned Siemens exam, and how soon Chromium shows it.

python benchmarks/viewer.py FOLDER    # writes the page there, and records one table
"""

import shutil
import sys
import time
from pathlib import Path

import torch
from figures import record
from playwright.sync_api import sync_playwright

import dbt_lightning as api
from dbt_lightning.analysis.report import reading
from dbt_lightning.geometry import Grid


def noisy_breast(grid: Grid) -> torch.Tensor:
    """Half an ellipse of 200 × 100 mm in every slice, with white noise, which packs worst."""
    y, x = (torch.from_numpy(grid.axis_mm(axis)).float() for axis in (1, 2))
    inside = (y[:, None] / 100) ** 2 + (x / 100) ** 2 < 1
    volume, tissue = torch.zeros(grid.shape), 0.06 + 0.01 * torch.sin(y[:, None] / 3) * torch.cos(x / 4)
    for plane in volume:
        plane[inside] = tissue[inside] + 0.003 * torch.randn(int(inside.sum()))
    return volume


def write(path: Path) -> dict[str, str]:
    grid = api.scanner("siemens_inspiration", thickness_mm=50).grid
    volume = noisy_breast(grid)
    classical = reading.around_tissue(volume, grid)[0] - 0.06
    began = time.process_time()
    reading.write_slices_page(path, "Unbinned", "learned", volume, grid, classical=classical)
    return {
        "Voxels": " × ".join(map(str, grid.shape)),
        "Writing (CPU s)": f"{time.process_time() - began:.1f}",
        "Page (MB)": f"{path.stat().st_size / 1e6:.0f}",
    }


def show(path: Path) -> dict[str, str]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        began = time.perf_counter()
        page.goto(path.absolute().as_uri(), wait_until="commit")
        page.wait_for_function("() => /\\d/.test(document.querySelector('#panels output')?.value)", timeout=0)
        first = time.perf_counter() - began
        page.locator("#viewer[aria-busy=false]").wait_for(timeout=0)
        return {"First slice (s)": f"{first:.1f}", "Every slice (s)": f"{time.perf_counter() - began:.1f}"}


if __name__ == "__main__":
    page_path = Path(sys.argv[1], "unbinned_slices.html")
    record("viewer", [write(page_path) | show(page_path)])
