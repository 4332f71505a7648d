"""What a user can say about a file. Whatever is said here wins over the file's headers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from dbt_lightning.correction.counts.conversion import Quantity
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.xray import XRay


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """How to read a scan. What is left at None comes from the file, or is inferred."""

    geometry: ScannerKeys = field(default_factory=ScannerKeys)
    """Keys of `Scanner` that win over both the scanner and the headers."""
    xray: XRay | Mapping[str, object] | None = None
    """A tube in place of the file's, or keys of `XRay` that change the file's."""
    angles: Path | str | Sequence[float] | None = None
    """Each view's angle in degrees, or a text file that lists them."""
    angle_column: int | None = None
    """Which column of that file holds them, counted from 1."""
    reverse_angles: bool = False
    """Give the views their angles in the opposite order."""
    thickness_mm: float | None = None
    """The compressed breast's thickness."""
    quantity: Quantity | None = None
    """What the stored values are."""
    blank: float | None = None
    """The counts that a pixel of the file reads through air."""
    flat: Path | str | None = None
    """A file or folder of images of air."""
    dark: float | Path | str | None = None
    """What a pixel reads without radiation, or a file or folder of such images."""
    log_scale: float | None = None
    """For logarithms of the intensity: the stored values to a factor of ten. Negative if they fall as it rises."""
    header: Path | str | None = None
    """A file that describes the views: DICOM such as Hologic's private one, .xtekct, RTK's XML or ASTRA's vectors."""
    gantry_deg: float | None = None
    """The C-arm's angle, where the header's angles include it and do not say how much."""
    axes: str | Sequence[str] | None = None
    """The stored order of the axes, such as "col,row,view"."""
    variable: str | None = None
    """The array's name in a MATLAB, HDF5 or .npz file."""
    raw_shape: Sequence[int] | None = None
    """The sizes of a file with no header, slowest axis first."""
    raw_dtype: str | None = None
    """The type of its values, such as uint16."""
    raw_byte_order: Literal["little", "big"] | None = None
    raw_offset: int = 0
    """The bytes to skip at the start of a raw file."""

    def __post_init__(self) -> None:
        for name in ("thickness_mm", "blank"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number, not {value}.")
        for name in ("dark", "log_scale", "gantry_deg"):
            if isinstance(value := getattr(self, name), int | float) and not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value}.")
        if self.log_scale == 0 or (self.log_scale and self.quantity):
            raise InputError("log_scale= takes the stored values to a factor of ten, in place of quantity=.")
        if self.blank is not None and self.flat is not None:
            raise InputError("blank= and flat= both say what air reads. Give one of them.")
        if self.angle_column is not None and not isinstance(self.angles, Path | str):
            raise InputError("angle_column= has no effect without angles=FILE. Remove it.")
        if self.raw_shape is None and (self.raw_dtype or self.raw_byte_order or self.raw_offset):
            raise InputError("For raw binary, give raw_shape=[views,rows,cols] with the other raw_ keys.")


@dataclass(frozen=True)
class VolumeOptions:
    """How to read a phantom or an attenuation volume."""

    voxel_mm: Sequence[float] | float | None = None
    """(dz, dy, dx) in our axes, whatever order the file has, or one number for cubes."""
    axes: str | None = None
    """The stored order, slowest axis first, such as "zxy". A minus sign reverses an axis: "z-yx"."""
    labels: Mapping[int | float | str, str] | Mapping[int | str, str] | None = None
    """The tissue that each value in the file stands for, such as {0: "air", 1: "adipose", 2: "gland"}."""
    variable: str | None = None
    """The array's name in a MATLAB, HDF5 or .npz file."""
