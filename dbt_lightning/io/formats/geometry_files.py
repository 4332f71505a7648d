"""Other libraries' descriptions of a geometry: RTK's XML, and ASTRA's vectors."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents, parsing
from dbt_lightning.io.formats.numpy_files import open_npy
from dbt_lightning.io.formats.text import read_text

_MOST_BYTES = 10_000_000


def read_rtk(path: Path) -> np.ndarray:
    """(view, 3, 4): the matrices that take a point (x, y, z, 1) to its place (u, v, 1) on the detector, in mm."""
    text = read_text(path, "a geometry", _MOST_BYTES)
    if "<!ENTITY" in text or "RTKThreeDCircularGeometry" not in text:
        raise InputError(f"{path} is not an RTK geometry. Give the XML file that RTK wrote.")
    with parsing(path, "an RTK geometry"):
        root = ElementTree.fromstring(text[text.index("<RTKThreeDCircularGeometry") :])
        if any(float(each.text or 0) for each in root.iter("RadiusCylindricalDetector")):
            raise InputError(f"{path} has a cylindrical detector, which is not supported. Resample it to a flat one.")
        matrices = [(each.findtext("Matrix") or "").split() for each in root.iter("Projection")]
        if not matrices or not all(matrices):
            raise InputError(f"{path} has no projection matrices. Read it with RTK, and write it again.")
        return np.array(matrices, float).reshape(len(matrices), 3, 4)


def rtk_scanner(matrices: np.ndarray, contents: Contents, shape: tuple[int, int], pixel_mm: Any) -> dict[str, Any]:
    """RTK takes the pixels' size and place from the projections' own header. Without one, they are centred."""
    spacing = pixel_mm or (contents.spacing_mm and contents.spacing_mm[-2:])
    if not spacing:
        raise InputError(
            f"Neither RTK's geometry nor {contents.path} has the pixels' size. Give geometry.pixel_mm=[dy,dx]."
        )
    steps = (np.eye(3)[::-1] if contents.directions is None else contents.directions)[1:, :2] * np.reshape(
        spacing, (2, 1)
    )
    middle = np.zeros(2) if contents.origin_mm is None else contents.origin_mm[:2] + np.subtract(shape, 1) / 2 @ steps
    linear, shift = matrices[..., :3], matrices[..., 3]
    if parallel := not linear[:, 2].any():
        axes, first = linear[:, :2], -np.cross(linear[:, 0], linear[:, 1])
        center = np.einsum("vi,vij->vj", middle - shift[:, :2], axes)
    else:
        with parsing(contents.path, "projections in RTK's geometry"):
            inverse = np.linalg.inv(linear).swapaxes(1, 2)
        first = -np.einsum("vi,vij->vj", shift, inverse)
        inverse *= (np.sign(shift[:, 2]) / np.linalg.norm(inverse[:, 0], axis=1))[:, None, None]
        axes, center = inverse[:, :2], first + np.append(middle, 1) @ inverse
    vectors = np.concatenate([first[:, None], center[:, None], steps @ axes], 1)
    return orbits.from_vectors(vectors[..., ::-1], shape, parallel=parallel)


def read_astra(path: Path) -> np.ndarray:
    """(view, 12) for `cone_vec` and `parallel3d_vec`, or (view, 6) for `fanflat_vec` and `parallel_vec`."""
    if path.suffix.lower() == ".npy":
        stored = open_npy(path).arrays[""]
        rows = stored.load() if stored.size < _MOST_BYTES / 8 else np.zeros(0)
    else:
        lines = read_text(path, "a geometry", _MOST_BYTES).replace(",", " ").replace(";", " ").split("\n")
        try:
            rows = np.loadtxt(lines, ndmin=2)
        except ValueError:
            rows = np.zeros(0)
    if rows.ndim != 2 or rows.shape[1] not in (6, 12) or not np.isfinite(rows).all():
        raise InputError(
            f"{path} describes no views. It should be a DICOM file, Nikon's .xtekct, RTK's XML, or ASTRA's vectors as "
            "a table of 6 or 12 numbers a view."
        )
    return rows.astype(float)


def astra_scanner(rows: np.ndarray, shape: tuple[int, int], beam: str | None) -> dict[str, Any]:
    """ASTRA turns about its z, which is our y, and its y is our -z. Its lengths are taken as mm."""
    if beam is None and np.allclose(
        np.linalg.norm(rows[:, : rows.shape[1] // (4 if rows.shape[1] == 12 else 3)], axis=1), 1
    ):
        raise InputError(
            "These ASTRA vectors start with unit vectors. For a parallel beam, add geometry.beam=parallel."
        )
    if rows.shape[1] == 6:
        flat = np.pad(rows.reshape(-1, 3, 2), ((0, 0), (0, 0), (0, 1)))
        rows = np.concatenate([flat, np.linalg.norm(flat[:, 2:], axis=-1, keepdims=True) * (0, 0, 1)], 1)
    vectors = rows.reshape(-1, 4, 3)[:, [0, 1, 3, 2]][..., [1, 2, 0]] * (-1, 1, 1)
    return orbits.from_vectors(vectors, shape, parallel=beam == "parallel")
