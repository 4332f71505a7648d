"""MATLAB files up to v7, and the geometry in the structs of the Helsinki Tomography Challenge."""

from functools import partial
from pathlib import Path

import numpy as np

from dbt_lightning._resources import require_memory
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats.contents import Contents, Stored, cut_off, parsing

KIND = "MATLAB v5"
HELSINKI_VOXELS = 512
_HEADER_BYTES = 128


def open_matlab(path: Path) -> Contents:
    from scipy.io import whosmat

    arrays: dict[str, Stored] = {}
    with parsing(path, KIND), path.open("rb") as file:
        _check_length(path)
        for name, shape, kind in whosmat(file):
            if kind in ("struct", "cell"):  # their members' sizes show only once they are loaded
                require_memory(4 * path.stat().st_size, f"Reading {path}", "Save the projections alone.")
                _flatten(path, name, _variable(path, name), arrays)
            elif kind in ("double", "single", "logical") or "int" in kind:
                dtype = np.dtype("bool" if kind == "logical" else kind)
                arrays[name] = Stored(path, KIND, tuple(shape), dtype, partial(_variable, path, name))
    return Contents(path, KIND, arrays)


def _check_length(path: Path) -> None:
    """SciPy lists the variables before a cut without a word, so that the blank counts could go missing unseen."""
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        little = file.read(_HEADER_BYTES).endswith(b"IM")
        while position < size:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if position > size:
        raise cut_off(path, KIND, f"it holds {size:,} of at least {position:,} bytes")


def _variable(path: Path, name: str) -> np.ndarray:
    from scipy.io import loadmat

    with path.open("rb") as file:
        return loadmat(file, variable_names=[name])[name]


def _flatten(path: Path, name: str, value: object, arrays: dict[str, Stored]) -> None:
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for index, element in enumerate(value.ravel()):
            for member in value.dtype.names:
                _flatten(path, f"{name}{f'({index + 1})' if value.size > 1 else ''}.{member}", element[member], arrays)
    elif value.dtype.kind in "buifc":
        arrays[name] = Stored.of(path, KIND, value)
    elif value.dtype.hasobject:  # a cell array with an image in each cell is a stack
        cells = list(value.ravel())
        if all(isinstance(c, np.ndarray) and c.dtype.kind in "uif" and c.shape == cells[0].shape for c in cells):
            arrays[name] = Stored.of(path, KIND, np.stack(cells))


def helsinki_scanner(contents: Contents, variable: str) -> ScannerKeys:
    """The keys of `Scanner` for a sinogram with Helsinki's `parameters` beside it, or none for any other array."""
    names = ("distancesourceorigin", "distancesourcedetector", "pixelsizepost", "effectivepixelsizepost")
    to_axis, to_detector, pixel, voxel = (contents.number(name, near=variable) for name in names)
    shape = contents.arrays[variable].shape
    if to_axis is None or to_detector is None or pixel is None or voxel is None or len(shape) != 2:
        return {}
    return {
        "source_to_detector_mm": to_detector,
        "pivot_mm": to_detector - to_axis,
        "gap_mm": None,
        "detector_turn": 1.0,
        "half_cone": False,
        "detector_shape": (1, int(contents.number("numdetectorspost", near=variable) or shape[1])),
        "pixel_mm": (pixel, pixel),
        "volume_shape": (HELSINKI_VOXELS, 1, HELSINKI_VOXELS),
        "voxel_mm": (voxel, voxel, voxel),
    }
