"""A paddle that is not level: a flexible one that falls toward the nipple, or a small one that presses one spot."""

import math
from dataclasses import replace

import numpy as np
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.lesion import Lesion
from dbt_lightning.simulation.phantom import Phantom

_SPOT_DIAMETER_MM, _SHOULDER_MM = 80.0, 12.0  # assumed: the spot paddle, and how far from it the tissue still sinks
_LEAST_SHARE = 0.4  # of its thickness, that a breast can be pressed to


def paddle_slope(tilt_deg: float) -> float:
    if not 0 <= tilt_deg <= 20:
        raise InputError(f"paddle_tilt_deg must be from 0 to 20, not {tilt_deg}.")
    return math.tan(math.radians(tilt_deg))


def require_room(fall_mm: float, thickness_mm: float) -> None:
    if fall_mm > (1 - _LEAST_SHARE) * thickness_mm:
        raise InputError(
            f"The paddle would sink {fall_mm:.0f} mm into a breast of {thickness_mm:.0f} mm. Lower paddle_tilt_deg "
            "or flaws.spot_paddle_mm."
        )


class Pressed(Phantom):
    """A compressed phantom with each column rescaled in z, so that it ends under the paddle.

    Tissue keeps its attenuation, and calcifications and metal keep their shape. `thickness_mm` stays the greatest.

    Args:
        tilt_deg: By how much the paddle falls from the chest wall toward the nipple.
        spot_mm: How far a round paddle at the chest wall presses into the breast.
    """

    def __init__(self, phantom: Phantom, geometry: Geometry, tilt_deg: float = 0.0, spot_mm: float = 0.0) -> None:
        if phantom.thickness_mm is None:
            raise InputError("Only a compressed breast has a paddle. Remove paddle_tilt_deg and flaws.spot_paddle_mm.")
        self._phantom, self._level_mm = phantom, phantom.thickness_mm
        self._slope, self._spot_mm = paddle_slope(tilt_deg), spot_mm
        self.thickness_mm, self.table, self.variation = phantom.thickness_mm, phantom.table, phantom.variation
        self.extent_y_mm, self.extent_x_mm = phantom.extent_y_mm, phantom.extent_x_mm
        self._support_mm, self._wall_mm = geometry.grid.low_mm[:2].tolist()

        coarse = geometry.grid.with_voxels(np.maximum(geometry.voxel_mm, 2).tolist())
        rows, cols = np.nonzero(phantom.background(coarse).any(0))
        y, x = coarse.axis_mm(1)[rows], coarse.axis_mm(2)[cols]
        if not len(y):
            raise InputError("The phantom has no tissue in the volume for the paddle to press.")
        self._radius_mm = min(_SPOT_DIAMETER_MM, 0.7 * (y.max() - self._wall_mm)) / 2
        self._middle_mm = self._wall_mm + self._radius_mm, float(np.median(x))
        require_room(float(self._fall_mm(y, x).max()), self._level_mm)
        self.lesions, self.solids = tuple(map(self._moved, phantom.lesions)), phantom.solids
        self.paddle = self._recorded_paddle()

    @property
    def displayed_thickness_mm(self) -> float:
        """What a scanner would state: the thickness at the chest wall, or under the middle of the spot paddle."""
        return float(self.top_mm(*self._middle_mm)) if self._spot_mm else self._level_mm

    def _recorded_paddle(self) -> Paddle:
        """As a scan records it. A spot's shoulder becomes the logistic curve with the same half height and slope."""
        slope = self._slope + (self._phantom.paddle.slope if self._phantom.paddle else 0)
        if not self._spot_mm:
            return Paddle(slope=slope)
        return Paddle(
            slope=slope,
            spot_depth_mm=self._spot_mm,
            spot_y_mm=self._middle_mm[0],
            spot_x_mm=self._middle_mm[1],
            spot_radius_mm=float(self._radius_mm) + (1 - 0.5**0.5) * _SHOULDER_MM,
            spot_edge_mm=_SHOULDER_MM / 32**0.5,
        )

    def top_mm(self, y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
        """The paddle's height above the support."""
        return np.asarray(np.maximum(self._level_mm - self._fall_mm(y, x), _LEAST_SHARE * self._level_mm))

    def _fall_mm(self, y: np.ndarray | float, x: np.ndarray | float) -> np.ndarray:
        outside = (np.hypot(y - self._middle_mm[0], x - self._middle_mm[1]) - self._radius_mm) / _SHOULDER_MM
        return np.asarray(
            self._slope * np.maximum(y - self._wall_mm, 0) + self._spot_mm * (1 - outside.clip(0, 1)) ** 2
        )

    def _moved(self, lesion: Lesion) -> Lesion:
        (z, y, x), (depth, *across) = lesion.center_mm, lesion.radii_mm
        share = float(self.top_mm(y, x)) / self._level_mm
        radii = depth * (share if lesion.kind == "mass" else 1), across[0], across[1]
        return replace(lesion, center_mm=(self._support_mm + (z - self._support_mm) * share, y, x), radii_mm=radii)

    def background(self, grid: Grid) -> np.ndarray:
        slices = math.ceil(self._level_mm / grid.voxel_mm[0] - 1e-6)
        step_mm = self._level_mm / slices
        level = Grid.from_corner(
            (slices, *grid.shape[1:]), (step_mm, *grid.voxel_mm[1:]), (self._support_mm, *grid.low_mm[1:])
        )
        values = torch.from_numpy(self._phantom.background(level))
        below = values.cumsum(0).sub_(values)
        slices_per_mm = torch.from_numpy(slices / self.top_mm(grid.axis_mm(1)[:, None], grid.axis_mm(2))).float()[None]

        def summed(face: int) -> torch.Tensor:
            """Each level column's sum, up to the height that is pressed to this face of the grid."""
            place = (slices_per_mm * float(grid.low_mm[0] + face * grid.voxel_mm[0] - self._support_mm)).clamp(
                0, slices
            )
            index = place.long().clamp_(max=slices - 1)
            return below.gather(0, index) + (place - index) * values.gather(0, index)

        volume, lower = torch.empty(grid.shape), summed(0)
        for face in range(grid.shape[0]):
            upper = summed(face + 1)
            volume[face], lower = ((upper - lower).clamp_(min=0) / (slices_per_mm * grid.voxel_mm[0]))[0], upper
        return volume.numpy()
