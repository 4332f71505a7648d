"""Ducts with their lobules, and vessels, as trees of tapering capsules.

A row of a table of capsules has a start (z, y, x), an end, the radii at both, and a `Tissue`.
"""

import math

import numpy as np

from dbt_lightning._threads import kernel
from dbt_lightning.physics.tissues import Tissue

_ADIPOSE, _SKIN = int(Tissue.ADIPOSE), int(Tissue.SKIN)


def tree(
    root_mm: np.ndarray,
    targets_mm: np.ndarray,
    trunks: int,
    radius_mm: float,
    winding: float,
    tissue: Tissue,
    rng: np.random.Generator,
) -> np.ndarray:
    """Capsules that lead from the root to each target, whose number and that of the trunks are powers of two.

    Each branch grows part of the way to the centroid of its targets, and then shares them between two others (volume
    halving: Tawhai et al. 2000). The cube of its radius follows its number of targets (Murray's law).
    """
    groups, starts, capsules = targets_mm[None], root_mm[None], []
    along = np.linspace(0, 1, 21 if tissue == Tissue.OTHER else 7)[:, None]  # a vessel's branches are long, and wind
    headings = groups.mean(1) - starts
    while True:
        count, size = groups.shape[:2]
        if count >= trunks:
            steps = (groups.mean(1) - starts) * (rng.uniform(0.3, 0.6, (count, 1)) if size > 1 else 1)
            lengths = np.linalg.norm(steps, axis=1, keepdims=True)
            # A branch leaves its parent smoothly, and winds more in plane than in depth.
            turns = headings * lengths / (np.linalg.norm(headings, axis=1, keepdims=True) + 1e-9) - steps
            bends = rng.normal(0, winding, (count, 3, 3)) * (0.4, 1, 1) * lengths[:, None]
            points = starts[:, None] + along * steps[:, None] + 0.7 * along * (1 - along) ** 2 * turns[:, None]
            points += (np.sin(np.pi * along * (1, 2, 3)) / (1, 1.5, 2.5)) @ bends
            radii = np.tile(radius_mm * (trunks / count / 2**along) ** (1 / 3), (count, 1, 1))
            ends = points[:, :-1], points[:, 1:], radii[:, :-1], radii[:, 1:], np.full_like(radii[:, 1:], tissue)
            capsules.append(np.concatenate(ends, -1).reshape(-1, 9))
            starts, headings = points[:, -1], steps
        if size == 1:
            return np.concatenate(capsules)
        spread = groups.std(1) * rng.uniform(0.5, 1, (count, 3)) * (1, 0.6, 1)
        order = np.argsort(groups[np.arange(count), :, spread.argmax(1)], axis=1)
        groups = np.take_along_axis(groups, order[..., None], 1).reshape(2 * count, size // 2, 3)
        starts, headings = starts.repeat(2, 0), headings.repeat(2, 0)


def lobules(centers_mm: np.ndarray, radius_mm: float, rng: np.random.Generator) -> np.ndarray:
    """A bunch of short stubs of gland at the end of each duct."""
    centers = centers_mm.repeat(6, 0)
    tips = centers + rng.normal(0, 2 * radius_mm, centers.shape) * (0.6, 1.2, 1)
    radii = radius_mm * rng.uniform((0.2, 0.4), (0.7, 1.1), (len(centers), 2))
    return np.column_stack([centers, tips, radii, np.full(len(centers), Tissue.GLAND)])


@kernel
def draw_capsules(
    axes: tuple[np.ndarray, np.ndarray, np.ndarray], capsules: np.ndarray, values: np.ndarray, height_mm: float,
    width_mm: float, out: np.ndarray,
) -> None:  # fmt: skip
    """Raise each voxel toward a capsule's value, by the share that it fills. Skin lies in air, and the rest in fat."""
    along_z, along_y, along_x = axes
    for capsule in capsules:
        z0, y0, x0, z1, y1, x1, first_mm, last_mm, tissue = capsule
        reach = max(first_mm, last_mm, 0.6 * width_mm)
        if min(y0, y1) - reach > along_y[-1] or max(y0, y1) + reach < along_y[0]:
            continue
        dz, dy, dx = z1 - z0, y1 - y0, x1 - x0
        per_length2 = 1 / (dz * dz + dy * dy + dx * dx + 1e-12)
        around = 0.0 if tissue == _SKIN else values[_ADIPOSE]
        for i in range(*_span(along_z, z0, z1, reach + height_mm / 2)):
            for j in range(*_span(along_y, y0, y1, reach)):
                for k in range(*_span(along_x, x0, x1, reach)):
                    z, y, x = along_z[i] - z0, along_y[j] - y0, along_x[k] - x0
                    t = min(max((z * dz + y * dy + x * dx) * per_length2, 0.0), 1.0)
                    radius = first_mm + t * (last_mm - first_mm)
                    # A capsule that could slip between two columns is drawn wider and fainter.
                    widened = max(radius, 0.6 * width_mm)
                    chord2 = widened**2 - (y - t * dy) ** 2 - (x - t * dx) ** 2
                    if chord2 > 0:
                        chord, up, half = math.sqrt(chord2), z - t * dz, height_mm / 2 + 1e-6
                        share = (min(up + half, chord) - max(up - half, -chord)) / (2 * half) * (radius / widened) ** 2
                        if share > 0:
                            out[i, j, k] = max(out[i, j, k], around + share * (values[int(tissue)] - around))


@kernel
def _span(along: np.ndarray, start: float, end: float, reach: float) -> tuple[int, int]:
    return int(np.searchsorted(along, min(start, end) - reach)), int(np.searchsorted(along, max(start, end) + reach))
