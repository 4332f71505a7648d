"""The glandularity of scans whose tube and thickness are known, with and without a muscle or an implant.

    python benchmarks/density.py [CASES_OF_EACH_KIND]

Each exam is a `HeldOutBreast`, scanned in a maker's beam, and reconstructed by the default method.
"""

import logging
import sys

import numpy as np
from exam_cases import SCANNERS, cropped_scanner
from figures import record

import dbt_lightning as dbt
from dbt_lightning.analysis.density import glandularity_percent
from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from dbt_lightning.simulation.phantom import VoxelPhantom
from dbt_lightning.simulation.units import UNITS

_PHOTONS_PER_MM2 = 4e6
KINDS = {
    "nothing": None,
    "a pectoral muscle": Tissue.MUSCLE,
    "silicone": Tissue.IMPLANT,
    "saline": Tissue.SALINE_IMPLANT,
}


def body(tissue: Tissue, grid: Grid, size_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A wedge or an ellipsoid at the chest wall. Its coordinates are shares of the breast's size."""
    z, y, x = np.meshgrid(*(grid.axis_mm(axis) / size_mm[axis] for axis in range(3)), indexing="ij", sparse=True)
    if tissue == Tissue.MUSCLE:
        front = rng.uniform(0.45, 0.9) * (rng.choice([-1, 1]) * x + rng.uniform(0, 0.3))
        return y < front * np.sqrt((1 - ((z - 0.5) / rng.uniform(0.3, 0.43)) ** 2).clip(0))
    radii, centre = (
        rng.uniform((0.28, 0.3, 0.2), (0.4, 0.55, 0.32)),
        rng.uniform((0.46, -0.05, -0.1), (0.54, 0.15, 0.1)),
    )
    return sum(((at - middle) / radius) ** 2 for at, middle, radius in zip((z, y, x), centre, radii, strict=True)) < 1


def case(tissue: Tissue | None, index: int) -> tuple[float, bool]:
    """The error in points of gland, and whether a muscle or an implant was found."""
    rng = np.random.default_rng((tissue or 0, index))
    thickness, width = round(rng.uniform(30, 80)), rng.uniform(110, 150)
    size = np.array([thickness, width * rng.uniform(0.45, 0.6), width])
    breast = HeldOutBreast(rounded_radii_mm(size, rng), thickness, (0, 0, 0), rng.uniform(0.05, 0.6), rng)
    grid = breast.box.with_voxels((0.5, 0.6, 0.6))
    values, table = breast.background(grid), attenuation_per_mm()
    fat, gland = (np.isclose(values, table[each]) for each in (Tissue.ADIPOSE, Tissue.GLAND))
    labels = np.select([fat, gland], [Tissue.ADIPOSE, Tissue.GLAND]).astype(np.uint8)
    if tissue:
        inside = body(tissue, grid, size, rng) & (labels > 0)
        labels[inside], values[inside] = tissue, table[tissue]
    scanner = cropped_scanner(SCANNERS[index % 3], 0.82, 1.05 * size, 1)
    phantom, xray = VoxelPhantom(values, grid).placed(scanner.build(thickness)), UNITS[SCANNERS[index % 3]].xray
    photons = _PHOTONS_PER_MM2 * scanner.pixel_mm[0] ** 2 / len(scanner.view_angles_deg())
    found = dbt.density(dbt.reconstruct(dbt.simulate(scanner, phantom=phantom, xray=xray, photons=photons, seed=index)))
    error, has_body = found.glandularity_percent - glandularity_percent(labels), found.tissues.max() > Tissue.SKIN
    print(f"{SCANNERS[index % 3]}, {thickness} mm, {glandularity_percent(labels):.0f}%: {error:+.1f}, {has_body}")
    return error, has_body


def main(count: int = 9) -> None:
    logging.getLogger("dbt_lightning").setLevel(logging.ERROR)
    for name, tissue in KINDS.items():
        errors, has_body = np.array([case(tissue, index) for index in range(count)]).T
        row = {
            "The breast holds": name,
            "Muscle or implant found": f"{has_body.sum():.0f} of {count}",
            "Mean error": f"{errors.mean():+.1f}",
            "Median absolute error": f"{np.median(np.abs(errors)):.1f}",
            "Largest": f"{np.abs(errors).max():.1f}",
        }
        record("exam_density", [row], keys=1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
