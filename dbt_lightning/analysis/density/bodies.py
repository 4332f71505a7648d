"""Labelling the pectoral muscle and implants, and the tissue that they hide.

A limited arc smears a large body along z, so the tissue above and below it cannot be measured. What the data do give is
the body's outline in plane, and each column's sum. The hidden tissue is taken to have as much gland as the tissue
beside it in the same slice. The body is then as thick as the rest of the column's sum requires.
"""

import logging
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dbt_lightning.analysis.density.columns import Columns
from dbt_lightning.analysis.density.edges import EdgeFinder
from dbt_lightning.errors import InputError
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm

log = logging.getLogger(__name__)

_SURELY_SILICONE, _PART_SILICONE = 1.2, 1.1  # times gland
_LEAST_RADIUS_MM = 9.0  # more than a calcification's or a clip's
_STREAK_MM, _BLUR_MM = 4.0, 1.0
_BESIDE_MM = 20.0
_LEAST_VISIBLE = 0.2
_LEAST_SIDE_MM = 20.0
_GOLDEN_STEPS = (0.819173, 0.671044, 0.549700)  # of the R3 sequence, which spreads points evenly in three dimensions


class Body(NamedTuple):
    tissue: Tissue
    region: np.ndarray
    """The coarse (y, x) pixels whose columns hold it."""
    hidden: np.ndarray
    """Those, and the ones that its blur and its streaks reach."""


def under_silicone(columns: Columns, gland: float) -> np.ndarray:
    """The pixels whose columns hold a wide body that attenuates far more than gland."""
    peak = columns.blurred(columns.peak, columns.thickness_mm > 0, 1.0) * (columns.thickness_mm > 0)
    seeds = columns.distance_mm(peak < _SURELY_SILICONE * gland) > _LEAST_RADIUS_MM
    if not seeds.any() or seeds.all():
        return np.zeros_like(seeds)
    near = columns.distance_mm(seeds) < _LEAST_RADIUS_MM + 2 * _STREAK_MM
    return np.asarray(ndimage.binary_propagation(seeds, mask=near & (peak > _PART_SILICONE * gland)))


def find_bodies(columns: Columns, levels: tuple[float, float]) -> list[Body]:
    """A silicone implant, a muscle and a saline implant, as far as the breast has them."""
    bodies: list[Body] = []
    taken = np.zeros(columns.core.shape[1:], bool)
    if (
        np.multiply(columns.voxel_mm[1:], taken.shape).min() < _LEAST_SIDE_MM
        or min(taken.shape) < 4
        or not columns.core.any()
    ):
        return bodies

    def add(tissue: Tissue, region: np.ndarray | None, margin_mm: float) -> None:
        if region is not None and region.any():
            bodies.append(Body(tissue, region & ~taken, (columns.distance_mm(region) <= margin_mm) & ~taken))
            taken[bodies[-1].hidden] = True

    add(Tissue.IMPLANT, under_silicone(columns, levels[1]), _STREAK_MM)
    add(Tissue.MUSCLE, EdgeFinder(columns, levels, taken).muscle(), _BLUR_MM)
    if not any(body.tissue == Tissue.IMPLANT for body in bodies):
        oval = EdgeFinder(columns, levels, taken).oval()
        if oval is not None and np.median(columns.peak[oval]) > _PART_SILICONE * levels[1]:  # thin, and so dimmed
            add(Tissue.IMPLANT, oval, _STREAK_MM)
        else:
            add(Tissue.SALINE_IMPLANT, oval, _BLUR_MM)
    return bodies


def hidden_labels(columns: Columns, bodies: list[Body], levels: tuple[float, float]) -> np.ndarray:
    """Coarse (z, y, x) labels for the columns that the bodies hide, and air for all others."""
    fat, gland = levels
    hidden = np.any([body.hidden for body in bodies], axis=0)
    visible = columns.core & ~hidden
    if visible.sum() < _LEAST_VISIBLE * columns.core.sum():
        raise InputError(
            f"An implant or a muscle hides {1 - visible.sum() / columns.core.sum():.0%} of the breast, which leaves "
            "too little to measure its gland. Use a view with the implant displaced."
        )
    shares = (columns.values - fat) / (gland - fat)
    beside = columns.blurred(shares.clip(-0.5, 1.5), visible, _BESIDE_MM).clip(0, 1)
    z, y, x = np.ogrid[tuple(map(slice, shares.shape))]
    is_gland = (z * _GOLDEN_STEPS[0] + y * _GOLDEN_STEPS[1] + x * _GOLDEN_STEPS[2]) % 1 < beside
    labels = (np.where(is_gland, Tissue.GLAND, Tissue.ADIPOSE) * hidden).astype(np.uint8)
    table = attenuation_per_mm("ct" if gland < 0.05 else "dbt")
    for body in bodies:
        inside = columns.core & body.region
        level = max((table[body.tissue] / table[Tissue.GLAND] * gland - fat) / (gland - fat), 1.0)
        excess = (shares - beside) * inside
        weights = excess.clip(0) ** 2
        middle = columns.blurred((weights * z).sum(0) / weights.sum(0).clip(1e-9), weights.sum(0), 4.0)
        # Voxels join the body from its middle outward, until they account for their column's excess.
        order = np.argsort(np.abs(z - middle), axis=0)
        gains = np.take_along_axis((level - beside).clip(0.1) * inside, order, 0)
        is_body = np.empty_like(inside)
        np.put_along_axis(is_body, order, gains.cumsum(0) - gains / 2 < excess.sum(0), 0)
        labels[is_body & inside] = body.tissue
        size_cm3 = (is_body & inside).sum() * columns.voxel_mm.prod() / 1000
        log.info(f"Labelled {size_cm3:.0f} cm³ as {body.tissue.name.lower().replace('_', ' ')}, which is not gland.")
    return labels
