from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import dbt_lightning as api
from dbt_lightning.analysis.report import reading
from dbt_lightning.analysis.report.pictures import display_window


@pytest.mark.parametrize("flip_rows", [False, True])
def test_a_speck_lies_in_the_mammogram_where_the_middle_view_casts_it(flip_rows):
    geometry = api.scanner("ge_senoclaire", binning=10, thickness_mm=40, flip_rows=flip_rows)
    grid = geometry.grid.crop(1, 0, 100).crop(2, 100, 206)
    volume = torch.full(grid.shape, 0.05)
    volume[30, 80, 20] = 0.9
    image = reading.synthetic_mammogram(volume, grid, geometry)
    (z, y, x), source = grid.point_at((30, 80, 20)), geometry.source_mm[4, 0]
    cast = np.array([y, x]) * (source - grid.low_mm[0]) / (source - z)
    row, col = np.argwhere(image.numpy() == 1).mean(0)
    assert (row + 0.5, col + 0.5 - image.shape[1] / 2) == pytest.approx(cast, abs=1)


def test_an_implant_leaves_fat_and_gland_apart():
    geometry = api.scanner("ge_senoclaire", binning=10, thickness_mm=40)
    grid = geometry.grid.crop(1, 0, 60).crop(2, 100, 206)
    volume = torch.full(grid.shape, 0.05)
    volume[:, 35:55, 60:90], volume[5:35, :25, 10:70] = 0.08, 0.25
    black, white = display_window(volume)
    assert black < 0.05 and 0.08 < white < 0.1
    image = reading.synthetic_mammogram(volume, grid, geometry)
    assert image[45, image.shape[1] * 7 // 10] - image[45, image.shape[1] * 3 // 10] > 0.5


def test_reconstruct_writes_both_and_replaces_no_other_file(dbt):
    dbt("simulate", "geometry.binning=32", "out=scan.h5")
    Path("b_slices.html").write_text("mine")
    for name, more in (("a", []), ("b", []), ("c", ["pictures=false"])):
        done = dbt("reconstruct", "scan=scan.h5", "model=sart", f"out={name}.npy", *more)
        assert ("left as it is" in done.err) == (name == "b")
    assert np.array(Image.open("a_mammogram.png")).std() > 10 and "Synthetic 2D" in Path("a_slices.html").read_text()
    assert Path("b_slices.html").read_text() == "mine" and not list(Path().glob("c_*"))
