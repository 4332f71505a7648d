"""Measures of anatomy and a small uncompressed patient, which the tests and benchmarks/anatomy.py share."""

from pathlib import Path
from zipfile import ZipFile

import numpy as np
from scipy import ndimage

from dbt_lightning.geometry import Grid
from dbt_lightning.io import VolumeOptions, read_volume
from dbt_lightning.simulation import Tissue, VoxelPhantom

LISBON_LABELS = {
    0: "air", 1: "gland", 2: "gland", 3: "gland", 4: "fat", 5: "fat", 6: "fat", 7: "fat", -1: "muscle", -2: "skin",
    -3: "mass", -4: "mass",
}  # fmt: skip
SQUARE_MM = 28.0


def thin_share(gland):
    """The share of a mask in 1 mm voxels that an opening with a ball 3.2 mm across removes."""
    ball = np.linalg.norm(np.mgrid[-1:2, -1:2, -1:2], axis=0) <= 1.6
    return 1 - ndimage.binary_opening(gland, ball).sum() / gland.sum()


def beta(image, pixel_mm, usable):
    """The exponent of the power spectrum from 0.15 to 1 cycles/mm, over half-overlapping squares that are `usable`."""
    side = round(SQUARE_MM / pixel_mm)
    squares, inside = (
        np.lib.stride_tricks.sliding_window_view(each, (side, side))[:: side // 2, :: side // 2]
        for each in (image, usable)
    )
    squares = squares[inside.all((2, 3))]
    if not len(squares):
        return np.nan
    squares = (squares - squares.mean((1, 2), keepdims=True)) * np.outer(np.hanning(side), np.hanning(side))
    power, cycles = (np.abs(np.fft.fft2(squares)) ** 2).mean(0), np.fft.fftfreq(side, 1 / side)
    rings = np.arange(np.ceil(0.15 * SQUARE_MM), SQUARE_MM + 1)
    means = ndimage.mean(power, np.rint(np.hypot(cycles[:, None], cycles)), rings)
    return -np.polyfit(np.log(rings), np.log(means), 1)[0]


def gland_share(labels):
    return (labels == Tissue.GLAND).sum() / np.isin(labels, (Tissue.GLAND, Tissue.ADIPOSE)).sum()


def volume_changes(breast, step_mm=2.0):
    """Throughout a `CompressedBreast`'s fat and gland: a small box's volume, over what it was before."""
    grid = breast.grid.with_voxels((step_mm,) * 3)
    points = grid.point_at(np.argwhere(np.isin(breast.tissues(grid), (Tissue.GLAND, Tissue.ADIPOSE))))
    warp = breast.pressing.to_source
    slopes = [(warp(points + step) - warp(points - step)) * breast.source.grid.voxel_mm for step in np.eye(3) / 2]
    return 1 / np.linalg.det(np.stack(slopes, 1))


def share_within_patients_outlines(breast, folder):
    """How much of a `CompressedBreast`'s side lies within the middle 99% of the radii of Pinto et al.'s shape model."""

    def table(name):
        return np.loadtxt(folder / f"{name}.csv", delimiter=",")

    weights = np.random.default_rng(0).normal(*table("PCA_normal_fit").T, (1000, 15))
    weights[:, 0] = 3.1988 * breast.thickness_mm - 194.0606
    shapes = table("PCAmean") + np.tensordot(weights, [table(f"PCA{n}") for n in range(1, 16)], 1)
    theirs, heights = 200 * shapes[:, 4:256:8], shapes[:, 256].mean(0).clip(0.5, breast.thickness_mm - 0.5)
    angles, along = np.linspace(-np.pi / 2, np.pi / 2, 256)[4::8, None, None], np.arange(0.25, 200, 0.5)
    points = np.stack(np.broadcast_arrays(heights[:, None], along * np.cos(angles), along * np.sin(angles)), -1)
    indices = np.moveaxis(breast.grid.index_of(points), -1, 0)
    ours = 0.5 * ndimage.map_coordinates(breast.tissues(breast.grid) > 0, indices, order=0, mode="grid-constant").sum(
        -1
    )

    def within(ours, theirs):
        low, high = np.percentile(theirs, [0.5, 99.5], axis=0)
        return float(((ours >= low - 0.5) & (ours <= high + 0.5)).mean())

    # The radii mostly show the size. How far each falls short of the widest at its angle shows the shape.
    recesses = (each.max(-1, keepdims=True) - each for each in (ours, theirs))
    return within(ours, theirs), within(*recesses)


def lisbon_exam(path: Path, scratch: Path):
    with ZipFile(path) as archive:
        unpacked = Path(archive.extract(archive.namelist()[0], scratch))
    phantom = read_volume(unpacked, VolumeOptions(labels=LISBON_LABELS))
    unpacked.unlink()
    return phantom


def hanging_breast(radii_mm=(42, 66, 38), voxel_mm=1.5, seed=0):
    """Labels of half an ellipsoid, with 3 mm of skin, coarse gland, and a tumour above and to the right of its axis."""
    shape = np.ceil(np.multiply(radii_mm, (2, 1, 2)) / voxel_mm) + 4
    grid = Grid.from_corner(shape, (voxel_mm,) * 3, shape * voxel_mm * (-0.5, 0, -0.5))
    z, y, x = np.ix_(*grid.axes_mm)

    def within(margin_mm):
        return sum((along / (r - margin_mm)) ** 2 for along, r in zip((z, y, x), radii_mm, strict=True)) < 1

    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(grid.shape), 2.5 / voxel_mm)
    tumour = (z - 0.4 * radii_mm[0]) ** 2 + (y - 0.4 * radii_mm[1]) ** 2 + (x - 0.3 * radii_mm[2]) ** 2 < 6**2
    parts = tumour, within(8) & (noise > 0), within(3), within(0)
    return VoxelPhantom(
        np.select(parts, (Tissue.MASS, Tissue.GLAND, Tissue.ADIPOSE, Tissue.SKIN)).astype(np.uint8), grid
    )
