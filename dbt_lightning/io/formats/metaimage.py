"""Reading MetaImage (.mha, or .mhd with a data file). SimpleITK writes it.

ITK's reader goes by the extension, follows a header to any path, and reports a short data file only on standard error.
"""

import math
import zlib
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import (
    VOLUME_MARK,
    Contents,
    Stored,
    check_claim,
    cut_off,
    first_voxel,
    image_plane,
    parsing,
    rescaled,
)
from dbt_lightning.io.formats.orbits import mm_per

KIND = "MetaImage"
_TYPES = {
    "CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4", "LONG": "i4", "ULONG": "u4",
    "LONG_LONG": "i8", "ULONG_LONG": "u8", "FLOAT": "f4", "DOUBLE": "f8",
}  # fmt: skip
_MAX_HEADER_LINES = 1000


def open_metaimage(path: Path) -> Contents:
    with parsing(path, KIND):
        header, end = _header(path)
        shape = tuple(int(n) for n in header["dimsize"].split())[::-1]
        check_claim(path, shape)
        element = _TYPES.get(header["elementtype"].upper().removeprefix("MET_"))
        if element is None or int(header.get("elementnumberofchannels", 1)) != 1 or _is(header, "binarydata") is False:
            raise InputError(f"{path} must hold one binary number a voxel. Save it again as a grey image.")
        big = _is(header, "binarydatabyteordermsb") or _is(header, "elementbyteordermsb")
        dtype = np.dtype((">" if big else "<") + element)
        unit = mm_per(header.get("distanceunits")) or 1.0
        spacing = tuple(unit * float(n) for n in header.get("elementspacing", header.get("elementsize", "")).split())[
            ::-1
        ]
        ours = VOLUME_MARK in header.get("comment", "") + header.get("itk_filenotes", "")
        origin = unit * np.array(_first(header, "offset", "origin", "position").split() or ["0"] * 3, float)[:3]
        first = first_voxel(origin) if ours else None
        matrix = np.array(_first(header, "transformmatrix", "rotation", "orientation").split(), float)
        directions = matrix.reshape(len(shape), -1)[:3, :3][::-1] if len(shape) >= 3 and len(matrix) else None
        axes = matrix.reshape(len(shape), -1) if len(matrix) else np.eye(2)
        planes = image_plane(spacing[::-1], origin, axes) if len(shape) >= 2 else None
        line = (
            float(header.get(f"elementtointensityfunction{key}", usual)) for key, usual in (("slope", 1), ("offset", 0))
        )
        slope, intercept = line
        data = _data_file(path, header)
        needed = math.prod(shape) * dtype.itemsize
        start = end if data == path else int(header.get("headersize", 0))
    if not data.is_file():
        raise InputError(f"{path} keeps its values in {data.name}, which is not beside it. Copy the two together.")
    packed = _is(header, "compresseddata") or data.suffix.lower() == ".gz"
    start = max(data.stat().st_size - needed, 0) if start < 0 and not packed else max(start, 0)
    if not packed and data.stat().st_size - start < needed:
        raise cut_off(data, KIND, f"it holds {data.stat().st_size - start:,} of {needed:,} bytes")

    def read() -> np.ndarray:
        if not packed:
            return np.fromfile(data, dtype, math.prod(shape), offset=start)
        with data.open("rb") as file:
            file.seek(start)
            unpacked = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(file.read(), needed)  # zlib or gzip
        if len(unpacked) < needed:
            raise cut_off(data, KIND, f"it holds {len(unpacked):,} of {needed:,} bytes")
        return np.frombuffer(unpacked, dtype)

    stored = rescaled(Stored(path, KIND, shape, dtype, read), slope, intercept)
    return replace(
        Contents.single(stored, images=True),
        files=list(dict.fromkeys((path, data))),
        is_volume=ours,
        spacing_mm=spacing or None,
        first_voxel_mm=first,
        directions=directions,
        image_planes=planes,
    )


def _first(header: dict[str, str], *synonyms: str) -> str:
    return next((header[key] for key in synonyms if key in header), "")


def data_file(path: Path) -> Path:
    """The file that holds a header's values, which may be the header itself."""
    return _data_file(path, _header(path)[0])


def _header(path: Path) -> tuple[dict[str, str], int]:
    header = {}
    with path.open("rb") as file:
        for _ in range(_MAX_HEADER_LINES):
            key, _, value = file.readline(10_000).decode("utf-8-sig", "surrogateescape").partition("=")
            header[key.strip().lower()] = value.strip()
            if "elementdatafile" in header:
                return header, file.tell()
    raise cut_off(path, KIND, "its header has no ElementDataFile")


def _is(header: dict[str, str], key: str) -> bool | None:
    return header[key].lower() in ("true", "1") if key in header else None


def _data_file(path: Path, header: dict[str, str]) -> Path:
    name = header["elementdatafile"]
    if name.upper() == "LOCAL":
        return path
    if name.upper().split()[:1] == ["LIST"]:
        raise InputError(f"{path} spreads its values over a list of files. Save it again as one .mha file.")
    # A header never leads out of its own folder. An absolute name is mostly left over from another machine.
    given = PureWindowsPath(name)
    named = path.parent.joinpath(*([given.name] if given.anchor or ".." in given.parts else given.parts))
    wanted = (named.name.lower(), f"{named.name.lower()}.gz")  # VICTRE compresses the file and keeps the header
    if named.is_file() or not named.parent.is_dir():
        return named
    return min((p for p in named.parent.iterdir() if p.name.lower() in wanted), default=named)


def sidecar(path: Path) -> Path:
    """The data file that is written beside a .mhd header. ITK would take a % in its name for a pattern."""
    return path.with_name(path.with_suffix(".raw").name.replace("%", "_").strip())
