"""From what a detector read to line integrals: b = -log((counts - dark) / (flat - dark))."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.errors import InputError

Quantity = Literal["counts", "transmission", "line_integrals"]

MAX_LINE_INTEGRAL = 30.0
"""No detector tells exp(-30) from nothing, so larger values are not line integrals."""
MAD_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian noise over its median absolute deviation."""
_LEAST_AIR = 0.3  # of the lit field
_ZERO_COUNT = 0.5
_PLENTY = 25
"""Counts at which the chance of a true zero, exp(-25), is nil."""


def require_finite(values: np.ndarray, what: str) -> None:
    parts = np.atleast_2d(values)
    bad = [part.size - np.count_nonzero(np.isfinite(part)) for part in parts]
    if sum(bad):
        index = next(i for i, count in enumerate(bad) if count)
        where = (index, *(int(i) for i in np.argwhere(~np.isfinite(parts[index]))[0]))
        raise InputError(
            f"{what} holds {sum(bad):,} NaN or infinite value(s), the first at index {where}. Replace them; if a "
            "logarithm of zero counts made them, give the counts instead."
        )


def block_means(views: np.ndarray, blocks: int = 64) -> np.ndarray:
    """(view, row, col) averaged down to about `blocks` a side, which leaves little noise."""
    _, rows, cols = views.shape
    down, across = max(rows // blocks, 1), max(cols // blocks, 1)
    shape = (rows // down, down, cols // across, across)
    top, left = rows % down // 2, cols % across // 2
    kept = views[:, top : top + shape[0] * down, left : left + shape[2] * across]
    return np.stack([view.reshape(shape).mean(axis=(1, 3)) for view in kept])


def block_centers(count: int, blocks: int) -> np.ndarray:
    """The fractional indices of the middles of `block_means`' blocks, along an axis of `count` pixels."""
    width = max(count // blocks, 1)
    return (np.arange(count // width) + 0.5) * width - 0.5 + count % width // 2


def infer_quantity(
    values: np.ndarray, path: Path, has_blank: bool, lit_field: Callable[[], np.ndarray | None]
) -> Quantity:
    """Go by the values' size and by the corners, some of which see air: bright in counts, and 0 in line integrals.

    Dark corners may also lie outside the beam, which `lit_field` then shows.
    """
    coarse = block_means(values)
    low, high = float(coarse.min()), float(np.percentile(coarse, 99.9))
    corners = np.median(coarse[:, [0, 0, -1, -1], [0, -1, 0, -1]], axis=0)
    bright_corner = corners.max() > low + 0.7 * (high - low)
    middle = values[len(values) // 2]
    if high > MAX_LINE_INTEGRAL or (middle.max() > 1 and (middle == np.rint(middle)).all()):
        if has_blank or bright_corner or lit_field() is not None:
            return "counts"
    elif 0.8 < high < 1.2 and low > 0.002 and bright_corner:
        return "transmission"
    elif 0.8 < high < 1.2 and (lit := lit_field()) is not None:
        # The shadow of a hollow object is also a bright patch with a darker inside, but only air is this even.
        is_air = np.abs(coarse - np.percentile(coarse[coarse > 0.8 * high], 50)) < 0.02 * high
        if (is_air.sum((1, 2)) > _LEAST_AIR * (block_means(lit) > 0.5).sum((1, 2))).all():
            return "transmission"
    elif low <= 0.002 * high or not bright_corner:
        return "line_integrals"
    raise InputError(
        f"Cannot tell what the values in {path} are: they run from {values.min():.4g} to {values.max():.4g}, and the "
        "corners of the views do not look like air. Give quantity=counts, quantity=transmission or "
        "quantity=line_integrals; or for scaled logarithms, log_scale= with the stored values to a factor of ten."
    )


def to_line_integrals(counts: np.ndarray, blank: np.ndarray, path: Path, lit: np.ndarray | None = None) -> np.ndarray:
    """Turn dark-corrected float32 `counts` (view, row, col) into line integrals in place. Returns the mended blank.

    Pixels that are not `lit` get 0.
    """
    dead = np.zeros(counts.shape[1:], bool)
    is_image = blank.ndim == 3 and blank[0].size > 1
    if lit is not None:
        if is_image and not (ever := lit.any(axis=0)).all():
            blank = np.where(ever, blank, np.median(blank[0][ever]))
        np.copyto(counts, blank, where=~lit)
    if is_image:
        dead |= (blank <= 0.02 * max(np.median(blank[0]), 0)).any(axis=0)
    if dead.mean() > 0.5 or (not is_image and blank.min() <= 0):
        raise InputError(f"The blank counts for {path} are not above the dark level. Check flat=, dark= and blank=.")
    if dead.any():
        blank = np.where(dead, np.median(blank[:, ~dead], axis=1)[:, None, None], blank)
    if len(counts) > 2:
        lowest, highest = counts.min(axis=0), counts.max(axis=0)
        dead |= highest <= 0
        dead |= (lowest == highest) & (lowest > 1.5 * blank.max())  # stuck at a high value
    if dead.mean() > 0.5:
        raise InputError(f"Most pixels of {path} read no counts in any view. Check dark= and quantity=.")
    floor = _ZERO_COUNT if blank.max() > 2 else 1e-5 * float(blank.max())  # a transmission has no whole counts
    starved = dropouts = 0
    for index, (view, air) in enumerate(zip(counts, np.broadcast_to(blank, counts.shape), strict=True)):
        zero = (view <= 0) & ~dead
        if zero.sum() == (~dead).sum():
            raise InputError(
                f"View {index} of {path} has no counts at all. Export the scan again, or remove that view."
            )
        bad = dead.copy()
        if zero.any():
            bad[zero] = _neighbours(view, zero, zero | dead) > _PLENTY
        dropouts += int((bad & zero).sum())
        starved += int((zero & ~bad).sum())
        np.log(air / np.where(view > 0, view, floor), out=view)
        _fill(view, bad)
    if dead.any() or dropouts:
        lone = f", and {dropouts:,} lone zero(s) in single views," if dropouts else ""
        warn(f"Filled {int(dead.sum()):,} dead pixel(s){lone} from their neighbours.")
    if starved:
        warn(f"{starved:,} reading(s) had zero counts, and were raised to {floor:.2g} before the logarithm.")
    return blank


def _neighbours(image: np.ndarray, wanted: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """For each wanted pixel, the mean of the good ones among the eight around it. NaN where there are none."""
    rows, cols = np.nonzero(wanted)
    total, count = np.zeros(len(rows)), np.zeros(len(rows))
    for down, across in np.ndindex(3, 3):
        at = np.clip(rows + down - 1, 0, image.shape[0] - 1), np.clip(cols + across - 1, 0, image.shape[1] - 1)
        total += np.where(bad[at], 0, image[at])
        count += ~bad[at]
    return np.divide(total, count, out=np.full(len(rows), np.nan), where=count > 0)


def _fill(image: np.ndarray, bad: np.ndarray) -> None:
    if not bad.any():
        return
    image[bad] = _neighbours(image, bad, bad)
    if (inner := np.isnan(image)).any():
        from scipy.ndimage import distance_transform_edt

        image[:] = image[tuple(distance_transform_edt(inner, return_distances=False, return_indices=True))]
