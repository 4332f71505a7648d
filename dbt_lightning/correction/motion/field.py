"""Motion that is not rigid, as a displacement field for each view, and resampling the views to undo it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.motion.midplane import points_on_plane
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Scan

_KNOT_MM = 2.0
_LEAST_MM = 0.01  # pixels that moved less keep their values


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """It is given on a plane within the breast, and holds for all the tissue along a ray."""

    values_mm: np.ndarray
    """(y or x, view, y, x): how far the tissue that belongs at each point lay from it."""
    z_mm: float
    axes_mm: tuple[np.ndarray, np.ndarray]
    is_tissue: np.ndarray
    """(y, x): where it was measured."""

    def undone(self, scan: Scan) -> Scan:
        """One scan with its views resampled, as if the tissue had stayed in its place."""
        shape, blank = scan.geometry.detector_shape, scan.blank_counts
        projections, valid = scan.projections.clone(), None if scan.valid is None else scan.valid.clone()
        # After the correction for the beam, blank counts hold each pixel's own variance, which moves with it.
        has_weights = scan.corrected and isinstance(blank, Tensor) and blank.shape == projections.shape
        weights = blank.clone() if isinstance(blank, Tensor) and has_weights else None
        pixels = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij")).to(projections)
        for index, view in enumerate(projections):
            steps = self._in_pixels(scan.geometry.select_views([index]), index).to(view)
            moved = steps.abs().amax(0) > _LEAST_MM / scan.geometry.pixel_mm[1]
            at = (pixels + steps)[:, moved].T
            places = ((2 * at + 1) / at.new_tensor(shape) - 1).flip(-1)[None, None]
            values = _sampled(view, places, "bicubic")
            if valid is not None:  # an invalid pixel's value must not reach a valid one
                is_clear = ~functional.max_pool2d((~valid[index])[None].float(), 3, 1, 1)[0].bool()
                values = values.where(_sampled(is_clear.to(view), places) > 0.999, _sampled(view, places, "nearest"))
                valid[index][moved] = _sampled(valid[index].to(view), places, "nearest") > 0.5
            if weights is not None:
                weights[index][moved] = _sampled(weights[index], places)
            view[moved] = values
        return replace(scan, projections=projections, valid=valid, blank_counts=blank if weights is None else weights)

    def _in_pixels(self, view: Geometry, index: int) -> Tensor:
        """(row or col, row, col): where each pixel's tissue is found in this view, relative to that pixel."""
        sizes = zip(view.detector_shape, view.pixel_mm, strict=True)
        knots = [np.linspace(0, count - 1, round(count * pixel_mm / _KNOT_MM) + 2) for count, pixel_mm in sizes]
        points = points_on_plane(view, self.z_mm, *knots)[0]
        cells = [(points[..., n] - at[0]) / (at[1] - at[0]) for n, at in enumerate(self.axes_mm)]
        moves = [
            scipy.ndimage.map_coordinates(each, cells, order=1, mode="nearest") for each in self.values_mm[:, index]
        ]
        found = view.pixel_of(np.insert(points + np.stack(moves, -1), 0, self.z_mm, axis=-1).reshape(-1, 3))[0]
        steps = found.T.reshape(2, *points.shape[:2]) - np.meshgrid(*knots, indexing="ij")
        coarse = torch.from_numpy(steps).float()[None]
        return functional.interpolate(coarse, view.detector_shape, mode="bilinear", align_corners=True)[0]


def _sampled(image: Tensor, places: Tensor, mode: str = "bilinear") -> Tensor:
    return functional.grid_sample(image[None, None], places.to(image), mode, "border", False)[0, 0, 0]
