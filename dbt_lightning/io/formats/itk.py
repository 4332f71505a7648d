"""NIfTI and NRRD, and writing MetaImage, through SimpleITK."""

import gzip
import math
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning._files import atomic_write, cut_short, together
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.compression import gzipped
from dbt_lightning.io.formats.contents import (
    TO_PATIENT,
    VOLUME_DESCRIPTION,
    VOLUME_MARK,
    Contents,
    Stored,
    check_claim,
    cut_off,
    first_voxel,
    image_plane,
    parsing,
    patient_origin,
)
from dbt_lightning.io.formats.metaimage import sidecar
from dbt_lightning.io.formats.orbits import mm_per

if TYPE_CHECKING:
    from SimpleITK import ImageFileReader

_LONGEST_HEADER = 1024
_NOTES = "ITK_FileNotes"  # NIfTI's `descrip`, and a key of its own in the others


def open_itk(path: Path, kind: str) -> Contents:
    """`kind` is "NIfTI" or "NRRD"."""
    import SimpleITK as sitk

    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    endings = (".nrrd", ".nhdr") if kind == "NRRD" else (".nii.gz",) if packed else (".nii",)
    reader = sitk.ImageFileReader()
    reader.SetImageIO("NrrdImageIO" if kind == "NRRD" else "NiftiImageIO")
    with parsing(path, kind, detail=False), _named(path, endings) as name:
        reader.SetFileName(name)
        reader.ReadImageInformation()
    shape = tuple(reader.GetSize())[::-1]
    check_claim(path, shape)
    if reader.GetNumberOfComponents() != 1:
        raise InputError(f"{path} holds several numbers a voxel. Save it again as a grey image.")
    ours = reader.HasMetaDataKey(_NOTES) and VOLUME_MARK in reader.GetMetaData(_NOTES) and len(shape) == 3

    def read() -> np.ndarray:
        if kind == "NIfTI":
            _check_nifti_length(path, packed, reader)
        with parsing(path, kind, detail=False), _named(path, endings) as name:
            reader.SetFileName(name)
            return sitk.GetArrayFromImage(reader.Execute())

    dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], reader.GetPixelID())).dtype
    unit = _nrrd_unit(path) if kind == "NRRD" else 1.0  # ITK itself converts NIfTI's
    axes, origin = np.reshape(reader.GetDirection(), (len(shape),) * 2).T, unit * np.array(reader.GetOrigin())
    spacing = tuple(float(f"{unit * v:.7g}") for v in reader.GetSpacing())  # NIfTI rounds them to float32
    is_placed = kind != "NIfTI" or any(reader.GetMetaData(f"{form}form_code") != "0" for form in "qs")
    return replace(
        Contents.single(Stored(path, kind, shape, dtype, read), images=True),
        files=[path, *(nrrd_data_files(path) if kind == "NRRD" else ())],
        is_volume=ours,
        spacing_mm=spacing[::-1],
        first_voxel_mm=first_voxel(origin) if ours else None,
        directions=axes[:3, :3][::-1] if is_placed and len(shape) >= 3 else None,
        image_planes=image_plane(spacing, origin, axes) if is_placed and len(shape) >= 2 else None,
        label_names=_segment_names(reader),
    )


def _nrrd_header(path: Path) -> str:
    with path.open("rb") as file:
        return re.split(rb"\r?\n\r?\n", file.read(2**20), maxsplit=1)[0].decode("utf-8", "replace")


def nrrd_data_files(path: Path) -> list[Path]:
    """The files that hold a detached header's values. It names one, or lists them, or gives a pattern for them."""
    found = re.search(r"^data ?file: *(.*?)\r?$((?s:.*))", _nrrd_header(path), re.MULTILINE)
    if found is None:
        return []
    if pattern := re.fullmatch(r"(\S*)%\d*[diu](\S*)(?: +-?\d+){3,4} *", found[1]):
        return sorted(path.parent.glob(f"{pattern[1]}*{pattern[2]}"))
    names = found[2].strip().splitlines() if found[1].split()[:1] == ["LIST"] else [found[1]]
    return [path.parent / name for name in names]


def _nrrd_unit(path: Path) -> float:
    """In mm. ITK takes every NRRD file's lengths as they stand."""
    stated = re.search(r"^(?:space ?)?units: *(.*)$", _nrrd_header(path), re.MULTILINE)
    units = {mm_per(unit) for unit in re.findall(r'"([^"]+)"', stated[1] if stated else "")}
    if len(units) > 1 or None in units:
        raise InputError(f"{path} has unknown or mixed units of length, {stated and stated[1]}. Save it again in mm.")
    return next(iter(units), None) or 1.0


def _segment_names(reader: "ImageFileReader") -> dict[int, str]:
    """3D Slicer numbers its segments in the order in which they were drawn, and names them in the header."""
    names = {}
    for key in reader.GetMetaDataKeys():
        if found := re.fullmatch(r"Segment(\d+)_Name", key):
            value = f"Segment{found[1]}_LabelValue"
            text = reader.GetMetaData(value).strip() if reader.HasMetaDataKey(value) else ""
            names[int(text) if text.isdigit() else int(found[1]) + 1] = reader.GetMetaData(key)
    return names


def _check_nifti_length(path: Path, packed: bool, reader: "ImageFileReader") -> None:
    """ITK fills what is missing with zeros."""
    needed = (
        float(reader.GetMetaData("vox_offset")) + math.prod(reader.GetSize()) * int(reader.GetMetaData("bitpix")) / 8
    )
    with gzip.open(path) if packed else path.open("rb") as file:
        file.seek(int(needed) - 1)
        if not file.read(1):
            raise cut_off(path, "NIfTI", f"it holds fewer than {int(needed):,} bytes")


@contextmanager
def _named(path: Path, endings: tuple[str, ...]) -> Iterator[str]:
    """The file under a name that ITK takes. It goes by extensions, and opens a.nii when asked for a.nii.gz."""
    if path.name.endswith(endings) and not path.name.endswith(".gz"):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder, f"image{endings[0]}")
        try:
            alias.symlink_to(path.absolute())
        except OSError:
            shutil.copyfile(path, alias)
        yield str(alias)


def write_itk(path: Path, volume: np.ndarray, grid: Grid) -> None:
    """ITK makes only the header, since it would not always report a full disk, and it compresses slowly."""
    ending = next(e for e in (".nii.gz", ".nii", ".nrrd", ".mha", ".mhd") if path.name.lower().endswith(e))
    volume = volume.astype(volume.dtype.newbyteorder("="), copy=False)
    with together(overwrite=True), ExitStack() as stack:
        file = stack.enter_context(stack.enter_context(atomic_write(path)).open("wb"))
        header = _header(volume, grid, ending.removesuffix(".gz").replace(".mhd", ".mha"))
        if ending == ".nii.gz":
            file.writelines(gzipped([np.frombuffer(header, np.uint8), volume]))
            return
        if ending == ".mhd":
            file.write(header.replace(b"= LOCAL", b"= " + os.fsencode(sidecar(path).name)))
            stack.close()
            file = stack.enter_context(stack.enter_context(atomic_write(sidecar(path))).open("wb"))
        else:
            file.write(header)
        for plane in volume:
            file.write(plane.tobytes())


def _header(volume: np.ndarray, grid: Grid, ending: str) -> bytes:
    import SimpleITK as sitk

    if ending == ".nii" and max(grid.shape) >= 2**15:
        raise InputError("A NIfTI file holds at most 32,767 voxels a side. Write .mha or .npy instead.")
    image = sitk.GetImageFromArray(np.zeros((1, 1, 1), volume.dtype), isVector=False)
    image.SetSpacing(grid.voxel_mm[::-1])
    image.SetOrigin(patient_origin(grid))
    image.SetDirection(np.diag(TO_PATIENT).ravel().tolist())
    image.SetMetaData(_NOTES, VOLUME_DESCRIPTION)
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, f"image{ending}")
        sample.write_bytes(bytes(_LONGEST_HEADER))  # so that a full disk is reported here, in one line
        try:
            sitk.WriteImage(image, str(sample))
        except RuntimeError:
            raise cut_short() from None
        header = sample.read_bytes()[: -volume.itemsize]
    if ending == ".nii":
        return header[:42] + struct.pack("=3h", *grid.shape[::-1]) + header[48:]
    sizes = " ".join(map(str, grid.shape[::-1])).encode()
    return re.sub(rb"^(DimSize =|sizes:) 1 1 1$", rb"\1 " + sizes, header, flags=re.MULTILINE)
