"""What the CT formats share: the keys of a scanner that circles its object, and a volume that suits it."""

import math
from typing import Any

import numpy as np

ORBIT = {"detector_turn": 1.0, "half_cone": False, "gap_mm": None}
MM_PER_UNIT = {
    "m": 1e3, "meter": 1e3, "metre": 1e3, "cm": 10.0, "mm": 1.0, "millimeter": 1.0, "millimetre": 1.0, "um": 1e-3,
    "µm": 1e-3, "μm": 1e-3, "\\u00b5m": 1e-3, "micron": 1e-3, "micrometer": 1e-3, "micrometre": 1e-3, "nm": 1e-6,
    "inch": 25.4, "in": 25.4, "centimeter": 10.0, "centimetre": 10.0,
}  # fmt: skip


def mm_per(unit: object) -> float | None:
    """None for what is no unit of length."""
    word = str(unit).strip().strip('"').lower()
    return MM_PER_UNIT.get(word) or MM_PER_UNIT.get(word.removesuffix("s") if len(word) > 3 else word)


def field_of_view(detector_shape: Any, pixel_mm: Any, magnification: float) -> dict[str, Any]:
    """A volume around the axis, whose voxels are the pixels' size there."""
    rows, cols = detector_shape
    along, across = (float(size / magnification) for size in pixel_mm)
    return {"volume_shape": (cols, rows, cols), "voxel_mm": (across, along, across)}


def from_vectors(vectors: np.ndarray, detector_shape: Any, *, parallel: bool = False) -> dict[str, Any]:
    """From (view, 4, 3) in (z, y, x): the source or the rays' direction, the centre, and the row and column steps."""
    names = "ray_direction" if parallel else "source_mm", "detector_center_mm", "row_step_mm", "col_step_mm"
    pixel_mm = tuple(np.linalg.norm(vectors[0, 2:], axis=1).tolist())
    normal = np.cross(vectors[:, 2], vectors[:, 3])
    ratios = ((vectors[:, 0] - vectors[:, 1]) * normal).sum(1) / ((vectors[:, 0] * normal).sum(1) + 1e-30)
    magnification = 1.0 if parallel else float(np.median(np.abs(ratios)))
    return {
        "vectors": {name: vectors[:, index].tolist() for index, name in enumerate(names)},
        "detector_shape": tuple(detector_shape),
        "pixel_mm": pixel_mm,
        "views": len(vectors),
        **ORBIT,
        **field_of_view(detector_shape, pixel_mm, magnification if 0.01 < magnification < math.inf else 1.0),
    }
