"""What the CT formats share: the keys of a scanner that circles its object."""

import math

import numpy as np
import scipy

from dbt_lightning.geometry.scanner import ScannerKeys

ORBIT = ScannerKeys(detector_turn=1.0, half_cone=False, gap_mm=None)
MM_PER_UNIT = {
    "m": 1e3, "meter": 1e3, "metre": 1e3, "cm": 10.0, "mm": 1.0, "millimeter": 1.0, "millimetre": 1.0, "um": 1e-3,
    "µm": 1e-3, "μm": 1e-3, "\\u00b5m": 1e-3, "micron": 1e-3, "micrometer": 1e-3, "micrometre": 1e-3, "nm": 1e-6,
    "inch": 25.4, "in": 25.4, "centimeter": 10.0, "centimetre": 10.0,
}  # fmt: skip
_NEGLIGIBLE_PIXELS = 0.02


def mm_per(unit: object) -> float | None:
    """None for what is no unit of length."""
    word = str(unit).strip().strip('"').lower()
    return MM_PER_UNIT.get(word) or MM_PER_UNIT.get(word.removesuffix("s") if len(word) > 3 else word)


def sampling(pixel_mm: tuple[float, float], magnification: float, *, on_its_side: bool = False) -> ScannerKeys:
    """These pixels, and voxels of their size at the axis. On its side, a detector's columns advance along the axis."""
    along, across = (size / magnification for size in pixel_mm[:: -1 if on_its_side else 1])
    return {"pixel_mm": pixel_mm, "voxel_mm": (across, along, across)}


def from_vectors(vectors: np.ndarray, detector_shape: tuple[int, int], *, parallel: bool = False) -> ScannerKeys:
    """From (view, 4, 3) in (z, y, x): the source or the rays' direction, the centre, and the row and column steps."""
    names = "ray_direction" if parallel else "source_mm", "detector_center_mm", "row_step_mm", "col_step_mm"
    height, width = np.linalg.norm(vectors[0, 2:], axis=1).tolist()
    normal = np.cross(vectors[:, 2], vectors[:, 3])
    ratios = ((vectors[:, 0] - vectors[:, 1]) * normal).sum(1) / ((vectors[:, 0] * normal).sum(1) + 1e-30)
    magnification = 1.0 if parallel else float(np.median(np.abs(ratios)))
    return {
        "vectors": {name: vectors[:, index].tolist() for index, name in enumerate(names)},
        "detector_shape": detector_shape,
        "views": len(vectors),
        **ORBIT,
        **sampling(
            (height, width),
            magnification if 0.01 < magnification < math.inf else 1.0,
            on_its_side=abs(vectors[0, 3, 1]) * height > abs(vectors[0, 2, 1]) * width,
        ),
    }


def circling(at_rest: np.ndarray, angles_deg: np.ndarray, detector_shape: tuple[int, int]) -> ScannerKeys:
    """A cone beam's vectors at 0 degrees, (4, 3) or (view, 4, 3), turned about the y axis to each view's angle.

    Where distances, angles and an offset describe them, those are the keys, since a user can change each of them.
    """
    source, center, row_step, col_step = np.reshape(at_rest, (-1, 4, 3)).mean(0).tolist()
    plain = np.array([(source[0], 0, 0), center, (0, row_step[1], 0), (0, 0, col_step[2])])
    pixel_mm = abs(row_step[1]), abs(col_step[2])
    levers = np.array([1, 1, detector_shape[0] / 2, detector_shape[1] / 2])[:, None]
    if np.abs((at_rest - plain) * levers).max() > _NEGLIGIBLE_PIXELS * min(pixel_mm):
        turns = scipy.spatial.transform.Rotation.from_euler("y", -angles_deg[:, None], degrees=True).as_matrix()
        return from_vectors(at_rest @ turns.swapaxes(1, 2), detector_shape)
    return {
        "angles_deg": (angles_deg + 0.0).tolist(),
        "source_to_detector_mm": source[0] - center[0],
        "pivot_mm": -center[0],
        "detector_shape": detector_shape,
        "detector_offset_mm": (center[1], center[2]),
        "flip_rows": row_step[1] < 0,
        "flip_cols": col_step[2] < 0,
        **ORBIT,
        **sampling(pixel_mm, 1 - center[0] / source[0]),
    }
