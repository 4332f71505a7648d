"""Geometries that differ from a nominal one by a rigid movement of the object, or of the detector in its plane."""

import math
from dataclasses import replace

import numpy as np

from dbt_lightning.geometry.vectors import Geometry


def with_object_moved(geometry: Geometry, shifts_mm: np.ndarray) -> Geometry:
    """The geometry as an object sees it that lies (view, 3) from its place. The fast kernels still serve it."""
    vectors = geometry.vectors.copy()
    vectors[:, int(geometry.parallel) : 2] -= shifts_mm[:, None]
    return replace(geometry, vectors=vectors)


def with_detector_moved(geometry: Geometry, offset_mm: float, roll_deg: float) -> Geometry:
    """The detector shifted toward its last column, and then turned about its centre, from its columns to its rows."""
    vectors, sizes = geometry.vectors.copy(), np.array(geometry.pixel_mm)[:, None]
    vectors[:, 1] += offset_mm * geometry.col_step_mm / sizes[1]
    cos, sin = math.cos(math.radians(roll_deg)), math.sin(math.radians(roll_deg))
    vectors[:, 2:] = np.array([[cos, -sin], [sin, cos]]) @ (vectors[:, 2:] / sizes) * sizes
    return replace(geometry, vectors=vectors)
