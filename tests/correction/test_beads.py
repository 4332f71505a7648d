"""`dbt calibrate beads=` recovers a geometry from shadows that are computed in closed form."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import dbt_lightning as api
from dbt_lightning.geometry import Scanner
from dbt_lightning.io import write_scan

BEADS = np.array(
    [(25 + 35 * (n % 2), 10 + 10 * n, x) for n in range(5) for x in (-30 + 3 * n, 2, 28 - 2 * n)], dtype=float
)


def test_beads_give_the_true_rays(dbt):
    keys = {"gap_mm": 20, "detector_shape": (160, 300), "pixel_mm": (0.4, 0.4)}
    nominal = Scanner(angles_deg=[-15, 0, 15], **keys).build()
    true = Scanner(angles_deg=[-15.8, -1, 13.5], source_to_detector_mm=690, detector_offset_mm=(0.5, 1), **keys).build()
    origins, directions = true.rays(np.arange(160), np.arange(300))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    squares = (np.square(np.cross(bead - origins, directions)).sum(-1) for bead in BEADS)
    views = sum(2 * np.sqrt((1 - square).clip(min=0)) for square in squares)
    write_scan(Path("beads.h5"), replace(api.Scan(torch.tensor(views).float(), true), geometry=nominal))
    np.savetxt("beads.csv", BEADS, "%g", ",", header="z_mm,y_mm,x_mm", comments="")
    dbt("calibrate", "scan=beads.h5", "beads=beads.csv")
    elsewhere = [(40, 30, 10), (30, 20, -20)]
    assert np.abs(nominal.pixel_of(elsewhere) - true.pixel_of(elsewhere)).max() > 1
    np.testing.assert_allclose(api.scanner("geometry.yaml").pixel_of(elsewhere), true.pixel_of(elsewhere), atol=0.1)
    assert "one plane" in dbt("calibrate", "scan=beads.h5", "beads=[[1,2,3]]", "out=b.yaml", ok=False).err
