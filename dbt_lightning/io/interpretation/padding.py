"""Pixels that only fill an image up, which must count neither as air nor as the detector's dark level."""

import logging

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.io.interpretation.levels import Views

log = logging.getLogger(__name__)

_LEAST_AIR = 0.02  # of the pixels


def filled(values: np.ndarray, padded: np.ndarray) -> np.ndarray | None:
    """Mirror each view (view, row, col) into its padding, in place, so that its levels and its noise are the real
    pixels'. Returns the pixels that were filled, if any.

    The standard also lets padding blank out the air. Bright padding that moves with the shadow is left as it is,
    and is then taken for saturated air.
    """
    if padded.all((1, 2)).any():
        raise InputError("A view holds nothing but its Pixel Padding Value. Export the scan again.")
    inner = padded & ~(padded.all(1, keepdims=True) | padded.all(2, keepdims=True))
    moves = inner.mean() > _LEAST_AIR and (inner != inner[0]).any()
    if moves and values[inner].min() > values.max(where=~padded, initial=-np.inf):
        return None
    for index, (view, mask) in enumerate(zip(values, padded, strict=True)):
        if not index or (mask != padded[index - 1]).any():
            nearest = scipy.ndimage.distance_transform_edt(mask, return_distances=False, return_indices=True)[:, mask]
            mirror = (2 * nearest - np.nonzero(mask)).clip(0, np.subtract(mask.shape, 1)[:, None])
            rows, cols = np.where(mask[*mirror], nearest, mirror)
        view[mask] = view[rows, cols]
    return padded


def left_out(views: Views, padded: np.ndarray | None) -> Views:
    if padded is None or not padded.any():
        return views
    log.info(f"{padded.mean():.1%} of the pixels are padding, by the header, and are not used.")
    views.line_integrals[padded] = 0
    saturated = None if views.saturated is None else views.saturated & ~padded
    return views._replace(lit=~padded if views.lit is None else views.lit & ~padded, saturated=saturated)
