"""Where the source, the detector and the voxels are. Axes are (z, y, x), lengths mm and angles degrees."""

from dbt_lightning.geometry.drawing import draw_geometry
from dbt_lightning.geometry.grid import Grid
from dbt_lightning.geometry.scanner import Scanner
from dbt_lightning.geometry.vectors import Geometry

__all__ = ["Geometry", "Grid", "Scanner", "draw_geometry"]
