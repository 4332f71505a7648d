"""Telling a file's format by its first bytes, whatever its name, and opening it or a folder of its like."""

import gzip
import logging
import math
import re
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import nikon, png
from dbt_lightning.io.formats.contents import CALIBRATION, Contents, Stored, cut_off, sizes
from dbt_lightning.io.formats.dicom import open_dicom
from dbt_lightning.io.formats.hdf5 import open_hdf5
from dbt_lightning.io.formats.hologic import is_private_file
from dbt_lightning.io.formats.itk import open_itk
from dbt_lightning.io.formats.matlab import open_matlab
from dbt_lightning.io.formats.metaimage import open_metaimage
from dbt_lightning.io.formats.numpy_files import open_npy, open_npz
from dbt_lightning.io.formats.raw import open_raw
from dbt_lightning.io.formats.tiff import open_tiff
from dbt_lightning.io.options import ScanOptions

log = logging.getLogger(__name__)

_OPENERS: dict[str, Callable[[Path], Contents]] = {
    "DICOM": lambda path: open_dicom(path, [path]),
    "MATLAB v5": open_matlab,
    "MATLAB v7.3": partial(open_hdf5, matlab=True),
    "HDF5": open_hdf5,
    "NumPy": open_npy,
    "NumPy .npz": open_npz,
    "TIFF": open_tiff,
    "PNG": png.open_png,
    nikon.KIND: lambda path: _open_nikon(path),
    "MetaImage": open_metaimage,
    "NIfTI": partial(open_itk, kind="NIfTI"),
    "NRRD": partial(open_itk, kind="NRRD"),
}
_EXTENSIONS = {
    ".dcm": "DICOM", ".ima": "DICOM", ".mat": "MATLAB", ".h5": "HDF5", ".hdf5": "HDF5", ".npy": "NumPy",
    ".npz": "NumPy .npz", ".tif": "TIFF", ".tiff": "TIFF", ".mha": "MetaImage", ".mhd": "MetaImage", ".nii": "NIfTI",
    ".nrrd": "NRRD", ".png": "PNG", ".nxs": "HDF5", ".nx": "HDF5",
}  # fmt: skip
_NOT_READ = {
    "NIfTI-2": "Save it as NIfTI-1, for example with nibabel's Nifti1Image.from_image.",
    "NIfTI with a separate .img": "Save it as one .nii file.",
    "DICOM without the 128 bytes before DICM": "Put 128 zero bytes in front of it, or export it again.",
}
_RAW_HINT = " For raw binary, give raw_shape=[views,rows,cols] and raw_dtype=uint16 or the like."
_HDF5 = b"\x89HDF\r\n\x1a\n"


def format_of(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(4104)
    if head.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as packed:
                head = packed.read(348)
                return "NIfTI" if head[344:] == b"n+1\0" else _unread_variant(head)
        except (OSError, EOFError, zlib.error):
            return None
    # DICOM comes first because its preamble may be a TIFF header. Old files start with group 2 or 8 instead.
    if head[128:132] == b"DICM" or re.match(rb"[\x02\x08]\0[\0-\x70]\0(UL|CS|UI|OB|DA|TM|SH|LO|[^\0]\0\0\0)", head):
        return "DICOM"
    if head.startswith(b"MATLAB"):
        return "MATLAB v7.3" if head[512:520] == _HDF5 or head.startswith(b"MATLAB 7.3") else "MATLAB v5"
    tests = {
        "HDF5": any(head[start : start + 8] == _HDF5 for start in (0, 512, 1024, 2048, 4096)),
        "NumPy": head.startswith(b"\x93NUMPY"),
        "NumPy .npz": head.startswith(b"PK\x03\x04") and (b".npy" in head[:400] or path.suffix.lower() == ".zip"),
        "TIFF": head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        "PNG": head.startswith(png.SIGNATURE),
        nikon.KIND: b"[XTekCT]" in head.replace(b"\0", b""),
        "NRRD": head.startswith(b"NRRD000"),
        "NIfTI": head[344:348] == b"n+1\0",
        "MetaImage": re.search(rb"^(\xef\xbb\xbf)?\s*NDims\s*=", head, re.MULTILINE),
    }
    return next((kind for kind, passed in tests.items() if passed), _unread_variant(head))


def _unread_variant(head: bytes) -> str | None:
    tests = head[4:8] in (b"n+2\0", b"ni2\0"), head[344:348] == b"ni1\0", head.startswith(b"DICM")
    return next((kind for kind, passed in zip(_NOT_READ, tests, strict=True) if passed), None)


def format_by_name(path: Path) -> str | None:
    return "NIfTI" if path.name.lower().endswith(".nii.gz") else _EXTENSIONS.get(path.suffix.lower())


def open_path(path: Path, raw: ScanOptions | None = None, *, calibration: bool = False) -> Contents:
    """A file, or a folder with an image in each file. `calibration` marks flats and darks: any number will do."""
    if not path.exists():
        raise InputError(f"There is no file or folder {path}. Check the path: it starts at {Path.cwd()}.")
    if path.is_dir():
        return _open_folder(path, raw, calibration)
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device. Save the data to a file first.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty (0 bytes). Copy or export it again.")
    if (kind := format_of(path)) in _NOT_READ:
        raise InputError(f"{path} is {kind}, a variant that is not read. {_NOT_READ[kind]}")
    if kind:
        contents = _OPENERS[kind](path)
        contents.files = contents.files or [path]
        return contents
    if raw is not None and (raw.raw_shape is not None or raw.raw_dtype is not None):
        return replace(open_raw(path, raw, any_count=calibration), files=[path])
    if kind := format_by_name(path):
        raise cut_off(path, kind, "it does not start as such a file does")
    hint = _RAW_HINT if raw else ""
    raise InputError(
        f"{path} is in no format that can be read: DICOM, MATLAB, HDF5, NumPy, TIFF, PNG, MetaImage, NIfTI or NRRD."
        f"{hint}"
    )


def natural_key(path: Path) -> list[str | int]:
    """Sorts view9 before view10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", path.name.lower()))]


def visible(folder: Path) -> list[Path]:
    """What a folder holds in natural order, without the hidden files that operating systems leave."""
    entries = (p for p in folder.iterdir() if not p.name.startswith((".", "__MACOSX")))
    return sorted(entries, key=lambda path: (natural_key(path), path.name))


def _open_folder(folder: Path, raw: ScanOptions | None, calibration: bool) -> Contents:
    entries = visible(folder)
    files = [path for path in entries if path.is_file()]
    kinds = {path: format_of(path) or format_by_name(path) for path in files}
    if settings := [path for path in files if kinds[path] == nikon.KIND and not calibration]:
        if len(settings) > 1:
            raise InputError(f"The folder {folder} holds {len(settings)} .xtekct files. Give one of them as scan=.")
        return _open_nikon(settings[0])
    if raw is not None and raw.raw_shape is not None:
        kinds = {path: kind or ("raw binary" if _is_raw(path, raw) else None) for path, kind in kinds.items()}
    kinds |= dict.fromkeys(_previews(kinds))
    counts = Counter(kind for kind in kinds.values() if kind)
    if not counts:
        inner = [path for path in entries if path.is_dir()]
        if len(inner) == 1 and not inner[0].is_symlink():  # exports nest a series in a study in a patient
            return _open_folder(inner[0], raw, calibration)
        hint = f" It holds {len(inner)} folders: give one of them." if inner else ""
        hint = hint or (_RAW_HINT if raw and files else "")
        raise InputError(f"The folder {folder} holds no DICOM, TIFF or other image files.{hint}")
    dicoms = [path for path in files if kinds[path] == "DICOM"]
    header_file = dicoms[0] if len(dicoms) == 1 < len(counts) and is_private_file(dicoms[0]) else None
    ranked = sorted(counts, key=lambda kind: (-counts[kind], kind == "PNG"))
    kind = next(kind for kind in ranked if kind != "DICOM" or not header_file)
    chosen = [path for path in files if kinds[path] == kind]
    if kind != "DICOM" and not calibration:
        given = {Path(p).resolve() for p in (raw.flat, raw.dark) if isinstance(p, Path | str)} if raw else set()
        chosen = _one_sequence([path for path in chosen if path.resolve() not in given] or chosen)
        _check_numbering(chosen, raw)
    if skipped := [path for path in files if path not in {*chosen, header_file}]:
        # The names of DICOM files and of what lies beside them often hold the patient's.
        names = "" if kind == "DICOM" else f": {', '.join(p.name for p in skipped[:5])}{', …' * (len(skipped) > 5)}"
        log.info(f"Skipped {len(skipped)} other file(s) in {folder}{names}.")
    if kind == "DICOM":
        like_images = {_without_digits(path) for path in chosen}
        if empty := sum(not path.stat().st_size and _without_digits(path) in like_images for path in skipped):
            raise InputError(
                f"{empty} file(s) in {folder} are named like its images, but are empty. Copy the folder again, or "
                "remove them to go on without those images."
            )
        return open_dicom(folder, chosen)
    contents = _stack(folder, [open_path(path, raw, calibration=kind == "raw binary") for path in chosen])
    return replace(contents, header_file=header_file)


def _open_nikon(path: Path) -> Contents:
    settings = nikon.Settings(path)
    views = _stack(path.parent, list(map(open_path, settings.view_files(visible))))
    with views.reading_geometry():
        views.scanner = settings.scanner()
    if white := settings.number("WhiteLevel"):
        views.arrays["blank"] = Stored.of(path, nikon.KIND, np.array(white))
    return replace(views, files=[path, *views.files], quantity="counts")


def _previews(kinds: dict[Path, str | None]) -> list[Path]:
    """The PNG files that are only pictures of the data: those of 8 bits or in colour, if there is anything else."""
    pictures = [p for p, kind in kinds.items() if kind == "PNG" and png.looks_like_preview(p)]
    data = [p for p in kinds.keys() - set(pictures) if kinds[p] and not CALIBRATION.search(p.stem)]
    has_inner_folder = len(pictures) < 3 and any(p.is_dir() for first in pictures[:1] for p in visible(first.parent))
    return pictures if data or has_inner_folder else []


def _is_raw(path: Path, raw: ScanOptions) -> bool:
    """By its ending or its want of one, or else by its size."""
    pixels, held = math.prod((raw.raw_shape or [0])[-2:]), path.stat().st_size - raw.raw_offset
    is_named = re.fullmatch(r"(\.(raw|bin|dat|\d+))?", path.suffix.lower())
    return bool(is_named or held in (pixels, 2 * pixels, 4 * pixels, 8 * pixels))


def _one_sequence(files: list[Path]) -> list[Path]:
    """Of numbered files, those that share the commonest name, so that preview.tif or flat1.tif is no view."""
    files = [path for path in files if not CALIBRATION.search(path.stem)] or files
    patterns = {path: re.sub(r"[-+]?\d+([.,]\d+)?", "#", path.stem.lower()) for path in files}
    common, count = Counter(patterns.values()).most_common(1)[0]
    files = [path for path in files if patterns[path] == common] if count > len(files) / 2 else files
    # Files named by their angles (p_-7.5, p_0, p_7.5) go by value. If every name has the minus, it is a hyphen.
    numbers = [re.findall(r"[-+]?\d+(?:\.\d+)?", path.stem) for path in files]
    if all(len(found) == 1 for found in numbers) and not all(found[0].startswith("-") for found in numbers):
        files = [path for _, path in sorted(zip((float(found[0]) for found in numbers), files, strict=True))]
    return files


def _without_digits(path: Path) -> str:
    return re.sub(r"\d+", "#", path.name.lower())


def _check_numbering(files: list[Path], options: ScanOptions | None) -> None:
    """Files that count in even steps but for a few gaps have lost some in copying, which misplaces all later ones.

    That is refused here where their count would decide where they lie: for a volume's slices, and for views that are
    spread from a first angle to a last. Any other scan's count is checked against its geometry.
    """
    found = [re.search(r"(?<![\d.])(\d{1,9})\D*$", path.stem) for path in files]
    steps = np.diff([int(number[1]) for number in found if number])
    if not all(found) or len(steps) < 4 or steps.min() <= 0:
        return
    gaps = np.flatnonzero(steps != steps.min())
    if not 0 < len(gaps) <= len(steps) / 4 or (steps % steps.min()).any():
        return
    said = f"The numbers of the files in {files[0].parent} have {len(gaps)} gap(s), the first after "
    said += f"{files[gaps[0]].name}."
    lost = f"{said} If images are missing, those after them would be misplaced: copy the folder again"
    if options is None:
        raise InputError(f"{lost}. If none is, number the files without gaps.")
    keys = {key for key, value in options.geometry.items() if value is not None}
    if options.angles is None and "last_angle_deg" in keys and not keys & {"views", "angles_deg", "vectors"}:
        raise InputError(
            f"{lost}, or list each view's angle with angles=. If none is, give geometry.views={len(files)}."
        )
    log.info(said)


def _stack(folder: Path, parts: list[Contents]) -> Contents:
    if len(parts) == 1:
        return parts[0]
    if any(list(part.arrays) != [""] or len(part.arrays[""].long_axes) > 2 for part in parts):
        raise InputError(
            f"The folder {folder} holds {len(parts)} {parts[0].kind} files that are not single images. "
            f"Give one of them, or all as separate scans with a pattern such as '{folder / '*'}{parts[0].path.suffix}'."
        )
    images = [part.arrays[""] for part in parts]
    if odd := next((image for image in images if image.shape != images[0].shape), None):
        raise InputError(
            f"The images in {folder} differ in size: {images[0].path.name} is {sizes(images[0].shape)} and "
            f"{odd.path.name} is {sizes(odd.shape)}. Keep one scan in each folder."
        )
    image_shape = images[0].shape[-2:] if images[0].size == np.prod(images[0].shape[-2:]) else images[0].long_axes
    shape, dtype = (len(images), *image_shape), np.result_type(*{image.dtype for image in images})

    def read() -> np.ndarray:
        stack = np.empty(shape, dtype)
        for index, image in enumerate(images):
            stack[index] = image.load().reshape(image_shape)
        return stack

    log.info(f"Stacked {len(images)} files, from {images[0].path.name} to {images[-1].path.name}.")
    stored = Stored(folder, f"a folder of {parts[0].kind} files", shape, dtype, read)
    planes = [part.image_planes for part in parts if part.image_planes is not None]
    return replace(
        Contents.single(stored, images=True),
        files=[file for part in parts for file in part.files],
        is_for_display=parts[0].is_for_display,
        image_planes=np.concatenate(planes) if planes else None,
    )
