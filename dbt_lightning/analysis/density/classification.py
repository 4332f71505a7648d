"""Labelling a reconstruction as air, skin, fat, gland, muscle and implant (after Teuwen et al. 2021, section 2.3)."""

import logging
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage
from torch import Tensor

from dbt_lightning._resources import require_memory
from dbt_lightning.analysis.density import outline
from dbt_lightning.analysis.density.bodies import find_bodies, hidden_labels, under_silicone
from dbt_lightning.analysis.density.columns import Columns
from dbt_lightning.analysis.density.levels import dark_share, plain_levels, pure_levels
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import real_numbers
from dbt_lightning.physics.tissues import Tissue

log = logging.getLogger(__name__)

_BYTES_PER_VOXEL = 28
_NOISE_SHARE = 0.03  # of the tissue's value: a tenth of the step from fat to gland in CT, a twentieth in DBT
_SMOOTHING_VOXELS = (0.45, 0.6, 0.8, 1.2, 1.8, 2.7)
_MOST_NEGATIVE = 0.2  # of the sum above 0. A limited arc's FBP has about 0.7.
_NO_BREAST = "The volume shows no breast: {}. It should hold attenuation in 1/mm, with air near 0."


class Classification(NamedTuple):
    labels: np.ndarray
    fat_per_mm: float
    dark_share: float
    """The share of the tissue that is clearly darker than fat, which no tissue is."""


def classify(
    volume: np.ndarray | Tensor,
    grid: Grid,
    *,
    levels_per_mm: Sequence[float] | None = None,
    clustering: Literal["unbiased", "paper"] = "unbiased",
) -> np.ndarray:
    """uint8 `Tissue` labels for attenuation (z, y, x) in 1/mm.

    The brightest voxels under the skin become gland, as many as keep the mean attenuation, so that gland too fine to be
    resolved still counts. `levels_per_mm` are pure fat's and pure gland's values, which are otherwise estimated.
    A pectoral muscle and an implant get their own labels, and the tissue that they hide is as dense as that beside it.
    `clustering="paper"` cuts halfway between the centres of plain fuzzy c-means instead.
    """
    return classification(volume, grid, levels_per_mm, clustering).labels


def classification(
    volume: np.ndarray | Tensor, grid: Grid, levels_per_mm: Sequence[float] | None, clustering: str
) -> Classification:
    """The labels of `classify`, with what shows how far they can be trusted."""
    require_memory(grid.voxels * _BYTES_PER_VOXEL, "Classifying this volume", "Use a volume with larger voxels.")
    values = np.ascontiguousarray(volume.detach().float().cpu() if isinstance(volume, Tensor) else volume, np.float32)
    if values.shape != grid.shape:
        raise InputError(f"The volume has shape {values.shape}, but its grid has {grid.shape}.")
    if not np.isfinite(values).all():
        raise InputError("The volume holds NaN or infinity. Every voxel must be finite.")
    if clustering not in ("unbiased", "paper"):
        raise InputError(f"clustering must be 'unbiased' or 'paper', not {clustering!r}.")
    if levels_per_mm is not None:
        levels_per_mm = real_numbers("levels_per_mm", levels_per_mm, 2, positive=True)
        if levels_per_mm[0] >= levels_per_mm[1]:
            raise InputError(f"levels_per_mm is [fat,gland], and fat must be the lower, not {list(levels_per_mm)}.")

    tissue = _tissue_level(values)
    _check_scale(values)
    smooth, noise = _denoised(values, grid, tissue)
    breast = outline.largest_piece(smooth > 0.55 * tissue, smooth < 0.1 * tissue, grid.voxel_mm)
    if not breast.any():
        raise InputError(_NO_BREAST.format("it is only noise"))
    depth = outline.depth_mm(breast, grid.voxel_mm)
    # An implant is the brightest thing in the volume, and would set the levels of skin and gland.
    whole = Columns.of(smooth, breast, grid)
    bright = under_silicone(whole, 1.56 * float(np.percentile(outline.sample(smooth, breast), 20)))
    plain = breast & whole.enlarged(whole.distance_mm(bright) > 4)
    plain = plain if plain.any() else breast
    skin = outline.measure_skin(smooth, plain, depth)
    if skin.peak is None:
        log.info(f"No skin shows in the volume, so its outer {skin.thickness_mm:g} mm are taken as skin.")
    # Just under the skin, its blur would pass for gland.
    clear_mm = max(1.5 * skin.thickness_mm + grid.voxel_mm[2], 0.6 * grid.voxel_mm[0])
    core = depth > min(clear_mm, 0.9 * outline.SEARCH_DEPTH_MM)
    core = core if core.any() else breast

    inside = outline.sample(smooth, core & plain if (core & plain).any() else core)
    levels = levels_per_mm or (plain_levels(inside) if clustering == "paper" else pure_levels(inside, noise, skin.peak))
    fat, gland = levels
    columns = Columns.of(smooth, core, grid)
    bodies = find_bodies(columns, (fat, gland))
    hidden = hidden_labels(columns, bodies, (fat, gland)) if bodies else np.zeros(columns.core.shape, np.uint8)
    visible = columns.enlarged(hidden.max(0) == Tissue.AIR)
    inside = outline.sample(smooth, core & visible)
    halfway = (fat + gland) / 2
    threshold, tied = (halfway, 0.0) if clustering == "paper" else _mean_preserving_threshold(inside, fat, gland)
    if skin.peak is not None and skin.peak < 0.9 * gland:  # a ridge this dim is as wide as the blur, not as the skin
        skin = skin._replace(thickness_mm=min(skin.thickness_mm, outline.ASSUMED_SKIN_MM))

    labels = breast.view(np.uint8) * np.uint8(Tissue.ADIPOSE)
    labels[core & (smooth > threshold)] = Tissue.GLAND
    ties = np.flatnonzero(core & (smooth == threshold))
    labels.flat[ties[np.linspace(0, len(ties), round(tied * len(ties)), endpoint=False, dtype=int)]] = Tissue.GLAND
    for plane, coarse in zip(labels, hidden, strict=True) if bodies else ():
        np.copyto(plane, enlarged := columns.enlarged(coarse), where=(enlarged > 0) & (plane > 0))
    # Between the skin and the core, a bright voxel is gland only if the tissue under it is. Otherwise it is part skin.
    shell = breast & ~core & (smooth > max(threshold, halfway)) & visible
    on_gland = _mostly(labels == Tissue.GLAND, core, np.divide(clear_mm - skin.thickness_mm, grid.voxel_mm))
    labels[shell & on_gland] = Tissue.GLAND
    labels[shell & ~on_gland & (depth <= skin.thickness_mm + max(grid.voxel_mm[::2]) / 2)] = Tissue.SKIN
    labels[outline.grow_skin(smooth, breast, depth, skin)] = Tissue.SKIN
    return Classification(labels, fat, dark_share(inside, fat, noise))


def _mostly(chosen: np.ndarray, among: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether a good share of the voxels of `among` within this many voxels are `chosen`."""
    votes = (chosen & among) * np.float32(3) - among
    return np.asarray(ndimage.uniform_filter(votes, 2 * np.ceil(reach.clip(0.5)).astype(int) + 1, votes) > 1e-4)


def _check_scale(values: np.ndarray) -> None:
    """A ramp filter leaves nearly as much below 0 beside the breast as above 0 within it. Noise averages out."""
    sums = ndimage.uniform_filter(values.mean(0), 5)
    if -sums.clip(max=0).sum() > _MOST_NEGATIVE * sums.clip(0).sum():
        raise InputError(
            "Much of the volume is below 0, so its values are not attenuation. An FBP of a limited arc has no absolute "
            "scale, and looks like this. Reconstruct the scan with the default method, or an iterative one."
        )


def _tissue_level(values: np.ndarray) -> float:
    """A typical value within the breast, however much air is around it."""
    rough = outline.sample(ndimage.uniform_filter1d(values, 5), np.ones(values.shape, dtype=bool))
    level = float(np.percentile(rough, 99.5))
    if level <= 0:
        raise InputError(_NO_BREAST.format("next to none of its values are above 0"))
    if np.percentile(rough, 5) < -2 * level:
        raise InputError(_NO_BREAST.format("many of its values are far below 0, as in Hounsfield units"))
    level = float(np.percentile(rough[rough > 0.15 * level], 30))  # low, since an implant may fill half of the breast
    for _ in range(3):
        level = float(np.median(rough[(rough > 0.4 * level) & (rough < 2 * level)]))
    return level


def _denoised(values: np.ndarray, grid: Grid, tissue: float) -> tuple[np.ndarray, float]:
    """The volume, smoothed only as far as its noise requires, and the noise's standard deviation after that."""
    inside = ndimage.uniform_filter1d(values, 5) > tissue / 2
    steps = outline.sample(np.abs(np.diff(values, axis=2, append=values[..., -1:])), inside)
    # The lower quartile, because the larger steps are edges. For a normal variable it is 0.319 standard deviations.
    noise = float(np.percentile(steps, 25)) / 0.319 / math.sqrt(2)
    if noise <= _NOISE_SHARE * tissue:
        return values, noise
    relative = np.where(np.array(grid.shape) > 1, np.minimum(grid.voxel_mm[2] / np.array(grid.voxel_mm), 1), 0)
    impulse = np.zeros((23, 23, 23))
    impulse[11, 11, 11] = 1
    for width in _SMOOTHING_VOXELS:
        left = noise * float(np.linalg.norm(ndimage.gaussian_filter(impulse, width * relative)))
        if left <= _NOISE_SHARE * tissue:
            break
    return ndimage.gaussian_filter(values, width * relative, mode="nearest"), left


def _mean_preserving_threshold(values: np.ndarray, fat: float, gland: float) -> tuple[float, float]:
    """The value above which lies as much gland as the mean value implies. Blur and noise leave that mean alone.

    A noiseless volume has many voxels at that very value. The second result is the share of those that are gland.
    """
    contrast = gland - fat
    shares = np.clip((values - fat) / contrast, -0.5, 1.5)  # a calcification is not twenty voxels of gland
    share = float(np.clip(shares.mean(dtype=np.float64), 0, 1))
    threshold = float(np.clip(np.quantile(values, 1 - share), fat + 0.05 * contrast, gland - 0.05 * contrast))
    tied = (share - np.mean(values > threshold)) / max(float(np.mean(values == threshold)), 1e-12)
    return threshold, float(np.clip(tied, 0, 1))
