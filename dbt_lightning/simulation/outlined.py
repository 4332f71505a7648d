"""What the breasts that are drawn inside an `Outline` share."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.phantom import Phantom

LABELS = np.arange(len(Tissue), dtype=np.float32)


class Pectoral(NamedTuple):
    """A wedge of muscle that leaves the chest wall at `start_x_mm`, and gains `slope` mm in y for each along x."""

    start_x_mm: float
    slope: float
    share_of_thickness: float

    @classmethod
    def random(cls, outline: Outline, field: Grid, rng: np.random.Generator) -> "Pectoral":
        """In the corner of the field that an oblique outline runs off."""
        middle, width = field.center_mm[2], field.size_mm[2]
        axilla = np.sign(outline.center_mm[2] - middle)
        slope = np.tan(np.radians(rng.uniform(15, 30))) * min(outline.radii_mm[1] / (0.6 * width), 1)
        return cls(middle + axilla * width * rng.uniform(-0.2, 0.1), axilla * slope, rng.uniform(0.6, 0.9))

    def front_mm(self, x: np.ndarray) -> np.ndarray:
        """How far it reaches from the chest wall."""
        return np.maximum(self.slope * (x - self.start_x_mm), 0)

    def shares(self, outline: Outline, grid: Grid, height_mm: float) -> Iterator[np.ndarray]:
        """For each slice, how much it fills of voxels of this height. It is rounded toward the plates."""
        along = (grid.axis_mm(1)[:, None] - outline.center_mm[1]) / (self.front_mm(grid.axis_mm(2)) + 1e-9)
        half_mm = self.share_of_thickness * outline.radii_mm[0] * np.maximum(1 - along**2, 0) ** 0.25
        half_mm, reach_mm = half_mm.astype(np.float32), height_mm / 2 + 1e-4
        for up in (grid.axis_mm(0) - outline.center_mm[0]).tolist():
            yield (np.minimum(half_mm - up, reach_mm) + np.minimum(half_mm + up, reach_mm)).clip(0) / (2 * reach_mm)


class OutlinedBreast(Phantom):
    outline: Outline
    pectoral: Pectoral | None = None

    def __init__(self, outline: Outline) -> None:
        self.outline, self.extent_y_mm = outline, (outline.center_mm[1], float(outline.tip_mm[1]))

    @abstractmethod
    def draw(self, grid: Grid, values: np.ndarray, mixed: bool) -> np.ndarray:
        """float32: each `Tissue`'s value, either at the voxels' centres or `mixed` by the shares that they fill."""

    def tissues(self, grid: Grid) -> np.ndarray:
        return np.rint(self.draw(grid, LABELS, mixed=False)).astype(np.uint8)

    def background(self, grid: Grid) -> np.ndarray:
        """A compressed breast's skin fills voxels in part.

        Whole voxels would cut it into terraces. A narrow arc sees their edges, though it misses the smooth surface,
        and a network learns to find the outline by them. An orbit sees the surface anyway.
        """
        return self.draw(grid, attenuation_per_mm(self.table), mixed=self.thickness_mm is not None)
