"""The frames of DICOM images, and their attributes wherever those are stored.

Only technical attributes are looked at. pydicom's warnings and errors quote values, so they are never passed on.
"""

import hashlib
import logging
import math
import re
import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from dbt_lightning.io.formats.contents import parsing

if TYPE_CHECKING:
    from pydicom import Dataset

log = logging.getLogger(__name__)

KIND = "DICOM"


@contextmanager
def private(path: Path) -> Iterator[None]:
    logger = logging.getLogger("pydicom")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"), parsing(path, KIND, detail=False):
            yield
    finally:
        logger.setLevel(level)


def read_header(file: Path) -> "Dataset":
    import pydicom

    return pydicom.dcmread(file, force=True, defer_size=4096)


@dataclass
class Frame:
    file: Path
    header: "Dataset"
    index: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.header.get("Rows", 0), self.header.get("Columns", 0)

    @cached_property
    def _places(self) -> list["Dataset"]:
        own = self.header.get("PerFrameFunctionalGroupsSequence") or []
        groups = [*own[self.index : self.index + 1], *(self.header.get("SharedFunctionalGroupsSequence") or [])]
        macros = [element.value[0] for group in groups for element in group if element.VR == "SQ" and element.value]
        return [*macros, *groups, self.header, *(self.header.get("XRay3DAcquisitionSequence") or [])]

    def get(self, keyword: str) -> object:
        """An attribute from this frame's functional groups, the shared ones, or the top level."""
        return next((value for place in self._places if (value := place.get(keyword)) not in (None, "")), None)

    def text(self, keyword: str) -> str:
        return str(self.get(keyword) or "")

    def items(self, keyword: str) -> list["Dataset"]:
        """Those of a sequence."""
        return list(value) if isinstance(value := self.get(keyword), Sequence) else []

    def number(self, keyword: str) -> float | None:
        value = self.numbers(keyword, math.nan).item()
        return value if math.isfinite(value) else None

    @overload
    def numbers(self, keyword: str) -> np.ndarray | None: ...
    @overload
    def numbers(self, keyword: str, default: ArrayLike) -> np.ndarray: ...
    def numbers(self, keyword: str, default: ArrayLike | None = None) -> np.ndarray | None:
        value = default if (stated := self.get(keyword)) in (None, []) else stated
        return None if value is None else np.array(value, dtype=float, ndmin=1)

    @property
    def orientation(self) -> tuple[str, str]:
        """Patient Orientation's letters for the directions in which the rows and the columns advance."""
        letters = re.findall("[A-Z]+", self.text("PatientOrientation").upper())
        return (letters[1], letters[0]) if len(letters) == 2 else ("", "")

    def pixel_mm(self, element_mm: float | None = None) -> tuple[float, float] | None:
        """The pixels' size at the detector. `element_mm` is the maker's, for a header that gives only the binning."""
        has_elements = element_mm and self.get("DetectorBinning")
        elements = self.numbers("DetectorElementSpacing", [element_mm or 0] * 2 if has_elements else (0, 0))
        # Pixel Spacing may have been scaled to the size at the object.
        is_scaled = self.text("PixelSpacingCalibrationType") == "GEOMETRY"
        magnification = (is_scaled and self.number("EstimatedRadiographicMagnificationFactor")) or 1.0
        stated = (
            self.numbers("ImagerPixelSpacing", (0, 0)),
            self.numbers("ImagePlanePixelSpacing", (0, 0)),
            elements * self.numbers("DetectorBinning", (1, 1)),
            self.numbers("PixelSpacing", (0, 0)) * magnification,
        )
        return next(((float(spacing[0]), float(spacing[1])) for spacing in stated if spacing.any()), None)


def pixel_keyword(header: "Dataset") -> str | None:
    return next((key for key in ("PixelData", "FloatPixelData", "DoubleFloatPixelData") if key in header), None)


def lookup_table(frame: Frame) -> "Dataset | None":
    """The table from stored values to what they mean: a Modality LUT, or one that makes logarithms linear."""
    groups = [
        *(frame.header.get("PerFrameFunctionalGroupsSequence") or [])[frame.index : frame.index + 1],
        frame.header,
    ]
    groups += frame.header.get("SharedFunctionalGroupsSequence") or []
    tables = (item for group in groups for item in group.get("PixelIntensityRelationshipLUTSequence") or ())
    to_linear = [item for item in tables if item.get("LUTFunction") == "TO_LINEAR"]
    return next(iter(frame.items("ModalityLUTSequence") or to_linear), None)


def without_copies(frames: list[Frame], values: Sequence[Hashable]) -> list[Frame]:
    """A copy has the same identity, value and pixels. Scripts often write one header on many different images."""
    digest = cache(
        lambda file: hashlib.sha256((header := read_header(file))[pixel_keyword(header) or "PixelData"].value).digest()
    )
    identities = [
        (frame.header.get("SOPInstanceUID") or frame.file, frame.number("InstanceNumber"), frame.index, value)
        for frame, value in zip(frames, values, strict=True)
    ]
    counts = Counter(identities)
    unique: dict[Hashable, Frame] = {}
    for frame, identity in zip(frames, identities, strict=True):
        unique.setdefault((identity, counts[identity] > 1 and digest(frame.file)), frame)
    if len(unique) < len(frames):
        log.info(f"Skipped {len(frames) - len(unique)} image(s) that are copies of others.")
    return list(unique.values())
