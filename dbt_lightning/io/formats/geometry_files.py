"""Other libraries' descriptions of a geometry: RTK's XML, and ASTRA's vectors."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents, UnreadGeometry, parsing
from dbt_lightning.io.formats.numpy_files import open_npy
from dbt_lightning.io.formats.text import plain_numbers, read_text

_MOST_BYTES = 10_000_000
_ENDINGS = (".xml", ".xtekct", ".npy", ".vec", ".geom", ".csv", ".tsv", ".dat")


def is_foreign(path: Path) -> bool:
    """Whether this is another program's geometry, and not a config. A .txt file may be either."""
    if path.suffix.lower() == ".txt" and path.is_file():
        return not re.search(r"^[a-z_]+ *:", read_text(path, "a geometry", _MOST_BYTES), re.MULTILINE)
    return path.suffix.lower() in _ENDINGS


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


def rtk_scanner(
    matrices: np.ndarray, contents: Contents, shape: tuple[int, int], pixel_mm: tuple[float, float] | None
) -> ScannerKeys:
    """RTK takes the pixels' size and place from the projections' own header. Without one, they are centred."""
    planes = np.full((1, 3, 2), np.nan) if contents.image_planes is None else contents.image_planes
    if not np.allclose(planes, planes[0], atol=1e-3, equal_nan=True):
        raise UnreadGeometry("its views differ in their origin, spacing or directions, of which RTK has one for all")
    corner, steps = planes[0, 0], planes[0, 1:]
    if spacing := pixel_mm or (contents.spacing_mm and contents.spacing_mm[-2:]):
        directions = np.eye(2)[::-1] if np.isnan(steps).any() else steps / np.linalg.norm(steps, axis=1, keepdims=True)
        steps = directions * np.reshape(spacing, (2, 1))
    elif np.isnan(steps).any():
        raise InputError(
            f"Neither RTK's geometry nor {contents.path} has the pixels' size. Give geometry.pixel_mm=[dy,dx]."
        )
    middle = np.nan_to_num(corner + np.subtract(shape, 1) / 2 @ steps)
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
        rows = _table(path)
    if rows.ndim != 2 or rows.shape[1] not in (6, 12) or not np.isfinite(rows).all():
        raise InputError(
            f"{path} describes no views. It should be a DICOM file, Nikon's .xtekct, RTK's XML, or ASTRA's vectors as "
            "a table of 6 or 12 numbers a view."
        )
    return rows.astype(float)


def _table(path: Path) -> np.ndarray:
    """The numbers of a text file. Comments, and lines of words above the first row, are left out."""
    rows: list[list[float]] = []
    for number, line in enumerate(plain_numbers(read_text(path, "a geometry", _MOST_BYTES)).split("\n"), 1):
        line = re.sub(r"""(?<!\S)[#%](?!DIV/|N/A|[A-Z]+[!?]).*|```.*|["'\[\]]""", " ", line)
        has_decimal_commas = "." not in line and len(re.findall(r"[^\s;]*\d(?![^\s;])", line)) in (6, 12)
        cells = re.findall(r"[^\s;,]+", line.replace(",", ".") if has_decimal_commas else line)
        words = [cell for cell in cells if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell)]
        if not cells or (not rows and len(words) >= len(cells) / 2):
            continue
        if words:
            raise InputError(f"Line {number} of {path} has '{words[0][:40]}' where a number should be. Correct it.")
        if len(cells) not in ((len(rows[0]),) if rows else (6, 12)):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} number(s), but each view of ASTRA's vectors has "
                f"{len(rows[0]) if rows else '6 or 12'}. Correct or remove that line."
            )
        rows.append(list(map(float, cells)))
    return np.array(rows)


def astra_scanner(rows: np.ndarray, shape: tuple[int, int], beam: str | None) -> ScannerKeys:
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
