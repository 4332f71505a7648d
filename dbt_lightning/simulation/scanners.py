"""Random tomosynthesis scanners, for training across them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dbt_lightning.geometry import Scanner


@dataclass(frozen=True)
class RandomScanners:
    """The ranges from which scanners are drawn.

    Args:
        arcs_deg, views: the least and the most of each.
        tilting: the share of the scanners whose detector follows the tube in part.
        arc_margins, view_margins: how far a draw may pass each end, as a share of the arcs' logarithmic range and as a
            number of views. It is clipped again, which gives the ends their due, and clinical scanners lie there.
    """

    arcs_deg: tuple[float, float]
    views: tuple[int, int]
    tilting: float
    arc_margins: tuple[float, float] = (0.1, 0.03)
    view_margins: tuple[int, int] = (1, 1)
    least_gap_mm: float = 0.0

    def sweep(self, rng: np.random.Generator) -> tuple[float, int]:
        """An arc in degrees, and a number of views."""
        (narrowest, widest), (fewest, most) = self.arcs_deg, self.views
        arc = narrowest * (widest / narrowest) ** rng.uniform(-self.arc_margins[0], 1 + self.arc_margins[1])
        views = rng.integers(fewest - self.view_margins[0], most + self.view_margins[1] + 1)
        return float(np.clip(arc, narrowest, widest)), int(np.clip(views, fewest, most))

    def scanner(
        self,
        rng: np.random.Generator,
        angles_deg: np.ndarray,
        field_mm: ArrayLike,
        pixel_mm: tuple[float, float],
        voxel_mm: tuple[float, float, float],
    ) -> Scanner:
        """A gantry that takes these views in either order, on a detector of this size."""
        rows, cols = np.ceil(np.divide(field_mm, pixel_mm)).astype(int).tolist()
        return Scanner(
            source_to_detector_mm=rng.uniform(620, 720),
            pivot_mm=rng.uniform(0, 60),
            gap_mm=rng.uniform(self.least_gap_mm, 28),
            angles_deg=angles_deg[:: rng.choice([-1, 1])].tolist(),
            detector_turn=rng.uniform(0.1, 0.4) * (rng.random() < self.tilting),
            detector_shape=(rows, cols),
            pixel_mm=pixel_mm,
            voxel_mm=voxel_mm,
        )
