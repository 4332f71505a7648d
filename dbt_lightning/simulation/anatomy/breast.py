"""A breast put together from an outline, skin, parenchyma, ducts and vessels."""

import numpy as np

from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.anatomy.parenchyma import Parenchyma
from dbt_lightning.simulation.anatomy.skin import Skin
from dbt_lightning.simulation.anatomy.trees import draw_capsules
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.outlined import OutlinedBreast, Pectoral


class AnatomicalBreast(OutlinedBreast):
    def __init__(
        self, outline: Outline, skin: Skin, parenchyma: Parenchyma, capsules: np.ndarray, pectoral: Pectoral | None
    ) -> None:
        super().__init__(outline)
        self.skin, self.parenchyma, self.capsules, self.pectoral = skin, parenchyma, capsules, pectoral

    def draw(self, grid: Grid, values: np.ndarray, mixed: bool) -> np.ndarray:
        axes, voxel_mm = grid.axes_mm, (grid.voxel_mm[0], grid.voxel_mm[2]) if mixed else (0.0, 0.0)
        volume = np.zeros(grid.shape, np.float32)
        self.parenchyma.draw(axes, voxel_mm, self.outline.spans(*axes[1:]), volume)
        volume *= values[Tissue.GLAND] - values[Tissue.ADIPOSE]
        volume += values[Tissue.ADIPOSE]
        draw_capsules(axes, self.capsules, values, *voxel_mm, volume)
        if self.pectoral:
            for image, share in zip(volume, self.pectoral.shares(self.outline, grid, voxel_mm[0]), strict=True):
                image += (share if mixed else share > 0.5) * (values[Tissue.MUSCLE] - image)
        self.skin.wrap(self.outline, axes, voxel_mm, values, volume)
        return volume
