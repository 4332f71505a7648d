"""What a file holds, in one form for every format: arrays that are not yet loaded, and what the header says."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from dbt_lightning._resources import require_memory
from dbt_lightning.correction.counts.conversion import Quantity
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import MAX_ELEMENTS
from dbt_lightning.geometry.scanner import ScannerKeys

VOLUME_MARK = "dbt-lightning volume"
VOLUME_DESCRIPTION = f"{VOLUME_MARK} 1; research use only"
"""Stands in every volume header that we write. The number is the version of our conventions."""

TO_PATIENT = np.array([-1.0, -1.0, 1.0])
"""Turns our (x, y, z) into the (left, posterior, superior) of DICOM and ITK, for a craniocaudal view, and back."""

CALIBRATION = re.compile(r"(?<![a-z])(flats?|darks?|blank|white|gain|air)(field)?(?![a-z])", re.IGNORECASE)
"""What flats and darks are called."""

EXIF_ORIENTATION = 274
"""The number of the tag, in TIFF and in Exif, that says from which corner an image is stored."""


def sizes(shape: Iterable[float]) -> str:
    return " x ".join(f"{n:g}" if isinstance(n, float) else str(n) for n in shape)


@contextmanager
def parsing(path: Path, kind: str, *, detail: bool = True) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message. Its own words go in only with `detail`."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # parsers raise nearly every type there is
        words = str(error).strip().splitlines()
        raise cut_off(path, kind, words[-1][:160] if detail and words else "") from None


def cut_off(path: Path, kind: str, why: str = "") -> InputError:
    reason = f" ({why.rstrip('.')})" if why else ""
    return InputError(f"{path} is cut off or damaged, and cannot be read as {kind}{reason}. Copy or export it again.")


class UnreadGeometry(Exception):
    """A header moves or turns the detector or the axis in a way that is not read. The message is a clause."""


def check_claim(path: Path, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise InputError(
            f"{path} claims {sizes(shape)} values, and the limit is {MAX_ELEMENTS:,}. "
            "If its header is right, crop or bin the data first."
        )


@dataclass
class Stored:
    """An array in a file. Its shape is known, so that it can be judged before it takes any memory."""

    path: Path
    kind: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[..., np.ndarray]
    unit: str = ""
    """As the file states it."""
    padding: np.ndarray | None = None
    """Once the values are loaded: which of them only fill the images up, and measure nothing."""

    @classmethod
    def of(cls, path: Path, kind: str, array: np.ndarray) -> "Stored":
        return cls(path, kind, array.shape, array.dtype, lambda: array)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def long_axes(self) -> tuple[int, ...]:
        return tuple(n for n in self.shape if n != 1)

    def load(self) -> np.ndarray:
        check_claim(self.path, self.shape)
        if self.dtype.kind not in "buif":
            raise InputError(f"{self.path} holds values of type {self.dtype}. Save them as real numbers.")
        if not self.size:
            raise InputError(f"{self.path} holds an empty array, of shape {self.shape}.")
        needed = self.size * (self.dtype.itemsize + 6)  # as stored, in float32, and masks
        require_memory(needed, f"Reading {self.path} ({sizes(self.shape)})", "Crop or bin the data first.")
        with parsing(self.path, self.kind, detail=self.kind != "DICOM"):
            return np.asarray(self.read()).reshape(self.shape)


def rescaled(stored: Stored, slope: float, intercept: float) -> Stored:
    """With the straight line applied that a header gives from stored values to real ones."""
    if (slope, intercept) == (1, 0):
        return stored

    def read(*frames: np.ndarray) -> np.ndarray:
        return np.asarray(np.asarray(stored.read(*frames), np.float32) * np.float32(slope) + np.float32(intercept))

    return replace(stored, dtype=np.dtype(np.float32), read=read)


def upright(stored: Stored, orientation: int) -> Stored:
    """Images that are stored as this value of the Orientation tag says, with their first pixel at the top left."""
    if orientation not in range(2, 9):
        return stored
    transposed = orientation > 4
    flipped = [axis for axis, values in ((-2, (3, 4, 7, 8)), (-1, (2, 3, 6, 7))) if orientation in values]

    def read() -> np.ndarray:
        values = np.reshape(stored.read(), stored.shape)
        return np.flip(values.swapaxes(-2, -1) if transposed else values, tuple(flipped))

    shape = (*stored.shape[:-2], *stored.shape[:-3:-1]) if transposed else stored.shape
    return Stored(stored.path, stored.kind, shape, stored.dtype, read)


@dataclass
class Mammogram:
    """What a DICOM header says of how its views hang and what they hold, which the pixels have yet to confirm."""

    maker: str = ""
    orientation: tuple[str, str] = ("", "")
    """DICOM's letters for the directions in which rows and columns advance."""
    laterality: Literal["L", "R"] | None = None
    view: str | None = None
    clockwise: bool | None = None
    """Whether the positioner's positive angles move the source to the patient's right."""
    gantry_deg: float | None = None
    """The C-arm's angle, if known. The views' angles are then from the C-arm, and otherwise from the vertical."""
    is_gantry_signed: bool = True
    """Whether that angle counts as the positioner's do."""
    angles_along: str = ""
    """Unless they are the positioner's: "isocentre", or positive toward the last of the "rows" or "columns"."""
    center_mm: tuple[float, float] | None = None
    """The (y, x) of the stored field's centre, where the header places the detector."""
    margins_mm: np.ndarray | None = None
    """Otherwise (stored axis, end): how much of the detector lies beyond the stored field, or NaN if that is open."""
    possible_gaps_mm: list[float] = field(default_factory=list)
    likely_gap_mm: float | None = None
    """The support's height to take if the views do not choose among the possible ones."""
    usual_gap_mm: float | None = None
    """That of this maker's scanners."""
    collimated: Callable[[], np.ndarray | None] | None = None
    """Gives the pixels inside the collimator's edges, as they are stored."""
    offset: float = 0.0
    bits: int | None = None
    log_sign: int = 1
    """-1 if logarithms fall as the intensity rises."""
    is_raw: bool = False
    is_for_presentation: bool = False


@dataclass
class Contents:
    """The arrays of a file or folder by name (a format with one array calls it ""), and what else it tells."""

    path: Path
    kind: str
    arrays: dict[str, Stored]
    files: list[Path] = field(default_factory=list)
    """Every file that the arrays and the header come from."""
    images: bool = False
    """Whether the format itself says that the last two axes are an image's rows and columns."""
    is_volume: bool = False
    """Whether the header says that this is a reconstruction."""
    # For scans:
    scanner: ScannerKeys = field(default_factory=ScannerKeys)
    unread_geometry: str = ""
    """Why `scanner` is not all that the header says. The scan is then refused, unless the user gives a geometry."""
    axis_columns: list[float] = field(default_factory=list)
    """The columns on which a CT scan's axis may land, one for each way to read the header."""
    image_planes: np.ndarray | None = None
    """(file, 3, 2): the first pixel's centre, the row step and the column step, in ITK's (x, y). NaN if not stated."""
    thickness_mm: float | None = None
    quantity: Quantity | None = None
    is_for_display: bool = False
    """Whether the file says that its values follow a display's curve, so that they may not be linear."""
    mammogram: Mammogram | None = None
    header_file: Path | None = None
    """Hologic's private file, where it lies among the views that were extracted from it."""
    views_among_frames: np.ndarray | None = None
    """Which of the file's frames are views, where it keeps its flats and darks among them."""
    sorted_by_angle: bool = False
    """Whether the views had no order of their own."""
    xray: dict[str, str | float] = field(default_factory=dict)
    """Keys of `XRay`."""
    xray_doubts: dict[str, str] = field(default_factory=dict)
    """Why such a key cannot be modelled as the header gives it."""
    air_kerma_mgy: float | None = None
    has_implant: bool | None = None
    # For volumes:
    spacing_mm: tuple[float, ...] | None = None
    """In the stored order of the axes."""
    first_voxel_mm: tuple[float, ...] | None = None
    """The centre of voxel (0, 0, 0) in our (z, y, x), for a volume that we wrote."""
    hounsfield: bool = False
    directions: np.ndarray | None = None
    """(3, 3): for each stored axis, slowest first, the unit vector along which it advances, in ITK's (x, y, z)."""
    label_names: dict[int, str] = field(default_factory=dict)

    @classmethod
    def single(cls, stored: Stored, *, images: bool = False) -> "Contents":
        check_claim(stored.path, stored.shape)
        return cls(stored.path, stored.kind, {"": stored}, images=images)

    @contextmanager
    def reading_geometry(self) -> Iterator[None]:
        try:
            yield
        except UnreadGeometry as cause:
            self.unread_geometry = str(cause)

    def named(self, *names: str, near: str = "") -> str | None:
        """The array whose last name is one of `names`, in any case. Of several, the one that lies closest to `near`."""
        found = [key for name in names for key in self.arrays if last_name(key) == name and key != near]
        return max(found, key=lambda key: _shared_length(key, near), default=None)

    def number(self, *names: str, near: str = "") -> float | None:
        key = self.named(*names, near=near)
        return None if key is None or self.arrays[key].size != 1 else float(self.arrays[key].load().item())


def image_plane(spacing_mm: Iterable[float], origin_mm: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """`Contents.image_planes` from an ITK header's values, each with the fastest axis first."""
    spacing = np.array([*spacing_mm, math.nan, math.nan])[:2, None]
    return np.array([[origin_mm[:2], *(spacing * directions[:2, :2])[::-1]]])


def last_name(key: str) -> str:
    return key.replace(".", "/").rpartition("/")[2].lower()


def _shared_length(first: str, second: str) -> int:
    groups = (key.replace(".", "/").split("/")[:-1] for key in (first, second))
    return sum(a == b for a, b in zip(*groups, strict=False))


def patient_origin(grid: Grid) -> list[float]:
    """The centre of the first voxel, as DICOM and ITK give it."""
    return [float(v) + 0.0 for v in grid.point_at((0, 0, 0))[::-1] * TO_PATIENT]


def first_voxel(origin: ArrayLike) -> tuple[float, ...]:
    """The inverse of `patient_origin`."""
    return tuple((np.asarray(origin, dtype=float) * TO_PATIENT)[::-1])
