"""NumPy's .npy and .npz. Pickles are never opened."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.contents import Contents, Stored, check_claim, cut_off, parsing


def open_npy(path: Path) -> Contents:
    with parsing(path, "NumPy"), path.open("rb") as file:
        shape, dtype = _header(file)
        held = path.stat().st_size - file.tell()
    check_claim(path, shape)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which could run code. Save a plain array of numbers.")
    if held < (needed := math.prod(shape) * dtype.itemsize):
        raise cut_off(path, "NumPy", f"it holds {held:,} of {needed:,} bytes")
    return Contents.single(Stored(path, "NumPy", shape, dtype, lambda: np.load(path, allow_pickle=False)))


def open_npz(path: Path) -> Contents:
    arrays = {}
    with parsing(path, "NumPy .npz"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy") and not member.startswith("__MACOSX"):
                with archive.open(member) as file:
                    shape, dtype = _header(file)
                if dtype.kind in "buifc":
                    arrays[member[:-4]] = Stored(path, "NumPy .npz", shape, dtype, partial(_member, path, member))
    if not arrays:
        raise InputError(f"{path} is a zip archive with no NumPy array of numbers in it. Unpack it first.")
    return Contents(path, "NumPy .npz", arrays)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _member(path: Path, member: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def write_npy(path: Path, volume: np.ndarray, grid: Grid) -> None:
    with path.open("wb") as file:  # `np.save` would overlook a last block that fails
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(volume))
        file.write(volume.data)
