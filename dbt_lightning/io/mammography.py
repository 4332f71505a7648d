"""From a DICOM header's geometry to ours.

Images hang as a radiologist reads them, so the chest wall may be at any edge, and the sign of an angle is tied to the
patient and not to the image. Vendors fill these attributes in differently, so the pixels decide where they are clear.
"""

import logging
from typing import Any

import numpy as np

from dbt_lightning.io.contents import Contents
from dbt_lightning.io.counts import block_means
from dbt_lightning.io.parallax import shadow_drift

log = logging.getLogger(__name__)

_EDGES = ("top", "bottom", "left", "right")


def rough_line_integrals(values: np.ndarray, logarithms: bool) -> np.ndarray:
    coarse = block_means(values, 256)
    if logarithms:
        return coarse
    air = np.maximum(np.percentile(coarse, 99, axis=(1, 2), keepdims=True), 1e-6)
    return np.log(air / np.maximum(coarse, 1e-4 * air))


def chest_wall_edge(contents: Contents, rough: np.ndarray, edges: tuple[str, ...] = _EDGES) -> str:
    """Of `edges`, the one with tissue along it and air opposite; or else the one that the header calls posterior."""
    view = rough.mean(axis=0)
    level = dict(zip(_EDGES, (view[0].mean(), view[-1].mean(), view[:, 0].mean(), view[:, -1].mean()), strict=True))
    opposite = {edge: level[_EDGES[index ^ 1]] for index, edge in enumerate(_EDGES)}
    best = max(edges, key=lambda edge: level[edge] - opposite[edge])
    if level[best] > 0.15 * view.max() and opposite[best] < 0.25 * level[best]:
        return best
    along_row, down = (letters[:1] for letters in contents.patient_orientation or ("", ""))
    named = {"A": "top", "P": "bottom"}.get(down) or {"A": "left", "P": "right"}.get(along_row)
    return named if named is not None and named in edges else edges[0]


def our_angles(contents: Contents, rough: np.ndarray, transposed: bool, keys: dict[str, Any]) -> list[float]:
    """The header's angles, measured from the detector's normal, and positive toward the last column of `rough`."""
    angles = np.array(contents.scanner["angles_deg"])
    if np.ptp(angles) > 90 or keys.get("detector_turn", 0) > 0.5:
        return angles.tolist()
    middle = (angles.min() + angles.max()) / 2
    if abs(middle) > 10:  # an oblique view, for which the whole gantry is turned
        angles -= middle
        log.info(f"The header's angles are centred on {middle:.4g} degrees, taken as the tilt of the whole gantry.")
    # The breast lies above the detector, so its shadow moves against the source.
    order = np.argsort(angles)
    drift = shadow_drift(rough[order]) * (-1 if keys.get("flip_cols") else 1)
    if abs(drift) > 0.002 * rough.shape[2]:
        negate, reason = drift > 0, "the shadows' movement shows"
    else:
        toward = (contents.patient_orientation or ("", ""))[transposed]
        known = contents.clockwise is not None and ("L" in toward or "R" in toward)
        negate, reason = known and contents.clockwise != ("R" in toward), "the header's orientation says"
    if negate:
        log.info(f"Reversed the sign of the header's angles: {reason} that they count toward the first column.")
    return (-angles + 0.0 if negate else angles).tolist()
