"""Values for saturated pixels, which say only that a ray met less tissue than some amount.

Air and the breast's outer rim saturate together. The rim's cross-section is about half an ellipse, so the part of it
that was measured is carried on outward along that curve, until it ends in air.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.correction.beam.linearization import Correction, paddle_heights
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM, GLAND_PER_MM, SKIN_MM, SKIN_PER_MM
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.cells import Cells, moved
from dbt_lightning.scan import Scan

_PIXEL_MM = 0.45  # on which the edge of the saturated region is found
_USUAL_WIDTH, _WIDTHS = 0.3, (0.27, 1.2)  # of a rim, over the breast's thickness
_MEASURED_MM = (1.2, 4.5)  # inside that edge, where the rim's slope is read
_ALONG_MM, _ALONG_DEG = 12.0, 6.0  # over which that slope is averaged
_SMOOTHING_MM, _SMOOTHED_FROM_MM = 5.0, 2.0


@dataclass(frozen=True, eq=False)
class Saturation:
    """Where a scan's views are saturated, on pixels that may be wider than its own."""

    geometry: Geometry
    inside_mm: Tensor
    """(view, row, col): the distance to the edge of the saturated region, negative within that region."""

    @classmethod
    def of(cls, geometry: Geometry, saturated: np.ndarray) -> "Saturation":
        coarse = geometry.with_binned_detector(max(round(_PIXEL_MM / geometry.pixel_mm[1]), 1))
        pitch, views = np.array(coarse.pixel_mm), []
        for view in saturated:
            share = moved(torch.from_numpy(view).float(), geometry, coarse).numpy()
            views.append(_signed_distance(share, pitch) if share.max() > 0.5 > share.min() else 1e3 * (1 - 2 * share))
        return cls(coarse, torch.from_numpy(np.stack(views)).float())

    def on(self, geometry: Geometry) -> "Saturation":
        return replace(self, geometry=geometry, inside_mm=moved(self.inside_mm, self.geometry, geometry))


def _signed_distance(share: np.ndarray, pitch_mm: np.ndarray) -> np.ndarray:
    """Tissue makes the edge ragged, and skin is smooth, so the distance is smoothed more the further out it is."""
    distance = np.full(share.shape, -1e3, np.float32)
    (tight,), reach = scipy.ndimage.find_objects((share < 0.5).view(np.uint8)), math.ceil(30 / pitch_mm.min())
    box = tuple(slice(max(at.start - reach, 0), at.stop + reach) for at in tight)
    measured = share[box] < 0.5
    inward, outward = (scipy.ndimage.distance_transform_edt(each, pitch_mm) for each in (measured, ~measured))
    sharp = (inward - outward - pitch_mm[1] * (share[box] - (~measured) + measured - 0.5)).astype(np.float32)
    near, far = (scipy.ndimage.gaussian_filter(sharp, by, mode="nearest") for by in (0.7, _SMOOTHING_MM / pitch_mm))
    distance[box] = near + (far - near) * (-near / _SMOOTHED_FROM_MM).clip(0, 1)
    return distance


class Rim:
    """The saturated part of one breast's rim, from a small scan of it whose saturated pixels hold an earlier guess.

    Args:
        ceilings: the line integral at which each pixel of that scan saturates.
        correction: for the scan's tube, or None if its values are attenuation already.
    """

    def __init__(self, scan: Scan, saturation: Saturation, ceilings: Tensor, correction: Correction | None) -> None:
        assert scan.thickness_mm is not None
        geometry, thickness = scan.geometry, float(scan.thickness_mm)
        self.geometry, self.correction = geometry, correction
        cells = Cells.over(geometry)
        self.full_mm = cells.spread(thickness * cells.secants * paddle_heights(scan, cells), geometry)
        """Each ray's path between the plates."""

        # The rim's profile, from its edge at 0 to where it touches the plates at 1.
        self.places = np.linspace(0, 1, 65) ** 2
        self.paths = np.sqrt(1 - (1 - self.places) ** 2)
        # Rays cross the skin aslant there. At the very edge they cross nothing else.
        slant = np.hypot(1, (1 - self.places) / (2 * _USUAL_WIDTH * self.paths + 1e-6))
        in_skin = self.paths * np.tanh(2 * SKIN_MM * slant / (thickness * self.paths + 1e-6))
        self.per_mm = FAT_PER_MM * self.paths + (SKIN_PER_MM - FAT_PER_MM) * in_skin

        def per_mm(logarithms: Tensor) -> np.ndarray:
            views = replace(scan, projections=logarithms, valid=None)
            return ((correction(views) if correction else views).projections / self.full_mm).numpy()

        inside, seen = saturation.inside_mm.numpy(), per_mm(scan.projections)
        # Gland in the rim would pass for a steeper rise.
        if (further := (inside > 0.2 * thickness) & (inside < 0.35 * thickness)).any():
            excess = np.clip(np.median(seen[further]) - self.per_mm[-1], 0, GLAND_PER_MM - FAT_PER_MM)
            self.per_mm += excess * self.paths**2
        edge = np.interp(per_mm(ceilings), self.per_mm, self.places)
        band = (inside > _MEASURED_MM[0]) & (inside < max(_MEASURED_MM[1], 2.5 * geometry.pixel_mm[1]))
        band &= True if scan.valid is None else scan.valid.numpy()
        sums = torch.from_numpy(np.stack([np.interp(seen, self.per_mm, self.places) - edge, inside]) * band).float()
        along = [
            0,
            _ALONG_DEG * geometry.views / max(geometry.arc_deg, _ALONG_DEG),
            *(_ALONG_MM / np.array(cells.geometry.pixel_mm)),
        ]
        rise, run = scipy.ndimage.gaussian_filter(cells.mean(sums, geometry).numpy(), along, mode="nearest")
        slopes = (rise + 1e-6 / (_USUAL_WIDTH * thickness)) / (run + 1e-6)
        slopes = slopes.clip(1 / (_WIDTHS[1] * thickness), 1 / (_WIDTHS[0] * thickness))
        self.edge, self.slopes = torch.from_numpy(edge).float(), cells.spread(torch.from_numpy(slopes), geometry)

    def logarithms(self, saturation: Saturation, view: int) -> Tensor:
        """(row, col): what a detector without a ceiling would have measured, on the pixels of `saturation`."""
        geometry, maps = saturation.geometry, torch.stack([self.edge[view], self.slopes[view], self.full_mm[view]])
        edge, slopes, full_mm = moved(maps, self.geometry, geometry)
        places = edge + slopes * saturation.inside_mm[view]
        tissue, values = places > 0, torch.zeros_like(places)
        per_mm, paths = (np.interp(places[tissue].numpy(), self.places, table) for table in (self.per_mm, self.paths))
        integrals, paths_mm = (torch.from_numpy(each).float() * full_mm[tissue] for each in (per_mm, paths))
        if self.correction is None:
            return values.masked_scatter_(tissue, integrals)
        if tissue.any():
            values[tissue] = self.correction.beam.harden(integrals, paths_mm)
        scatter = self.correction.cells.spread(self.correction.scatter[view], geometry)
        return -(values.neg_().exp_() + scatter).log_()
