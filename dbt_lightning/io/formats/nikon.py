"""Nikon's CT scans: an .xtekct file of settings, a TIFF for each view, and the measured angles in _ctdata.txt.

The signs and axes are those of the Core Imaging Library's reader (github.com/TomographicImaging/CIL).
"""

import math
import re
from collections.abc import Callable
from pathlib import Path, PureWindowsPath

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import UnreadGeometry, parsing
from dbt_lightning.io.formats.text import read_text

KIND = "Nikon .xtekct"
_NEEDED = ("SrcToObject", "SrcToDetector", "DetectorPixelsX", "DetectorPixelsY", "DetectorPixelSizeX", "Projections")
_UNDOCUMENTED = ("DetectorOffsetX", "DetectorOffsetY", "ObjectOffsetY", "CentreOfRotation")
_ANGLE_HEADING = re.compile(r"^\s*Projection\s+Angle.*$", re.MULTILINE | re.IGNORECASE)


def without_preamble(text: str) -> str:
    """A _ctdata.txt starts with a small table of exposure settings, which is blanked so that line numbers stay."""
    found = _ANGLE_HEADING.search(text)
    return "\n" * text.count("\n", 0, found.start()) + text[found.start() :] if found else text


class Settings:
    def __init__(self, path: Path) -> None:
        self.path, self.values = path, dict[str, str]()
        for line in read_text(path, "a Nikon scan's settings").split("\n"):
            key, _, value = line.partition("=")
            self.values.setdefault(key.strip(), value.strip())
        if missing := [key for key in _NEEDED if not self.values.get(key)]:
            raise InputError(f"{path} has no {missing[0]}. Give the .xtekct file as the scanner wrote it.")

    def number(self, key: str, default: float = 0.0) -> float:
        with parsing(self.path, KIND):
            return float(self.values.get(key, "").replace(",", ".") or default)

    def view_files(self, candidates: Callable[[Path], list[Path]]) -> list[Path]:
        """The numbered TIFFs of this scan, among those that `candidates(folder)` lists in their order."""
        named = self.path.parent / PureWindowsPath(self.values.get("InputFolderName", "")).name.strip(".")
        folder, count = named if named.is_dir() else self.path.parent, int(self.number("Projections"))
        stem = re.escape(self.values.get("InputName") or self.values.get("Name") or self.path.stem)
        tiffs = [path for path in candidates(folder) if re.fullmatch(r".*\d\.tiff?", path.name, re.IGNORECASE)]
        files = [path for path in tiffs if re.fullmatch(rf"{stem}\D?\d+", path.stem, re.IGNORECASE)] or tiffs
        if len(files) not in (count, count + 1):  # the scanner may repeat its first view at the end
            raise InputError(f"{self.path} lists {count} views, but {folder} holds {len(files)}. Copy the scan again.")
        return files[:count]

    def _angles_deg(self) -> np.ndarray:
        count = int(self.number("Projections"))
        turned = self.number("AngularStep", 360 / count) * np.arange(count)
        logs = [path for path in self.path.parent.iterdir() if path.name.lower().endswith("_ctdata.txt")]
        if len(logs) == 1:
            rows = re.findall(r"^\s*\d+\s+(\S+)", without_preamble(read_text(logs[0], "the angles")), re.MULTILINE)
            if len(rows) not in (count, count + 1):
                raise InputError(f"{logs[0]} lists {len(rows)} angles, but {self.path} has {count} views. Remove one.")
            with parsing(logs[0], "Nikon's list of angles"):
                listed = np.unwrap([float(row.replace(",", ".")) for row in rows[:count]], period=360)
            turned = np.abs(listed - listed[0]) * (np.sign(turned[-1]) or 1)
        return -(self.number("InitialAngle") + turned)

    def scanner(self) -> ScannerKeys:
        to_axis, to_detector = self.number("SrcToObject"), self.number("SrcToDetector")
        if not 0 < to_axis < to_detector or not 1 <= self.number("Projections") <= 1e5:
            raise InputError(f"The distances or the number of views in {self.path} cannot be right. Export it again.")
        shape = int(self.number("DetectorPixelsY")), int(self.number("DetectorPixelsX"))
        pixel = (
            self.number("DetectorPixelSizeY") or self.number("DetectorPixelSizeX"),
            self.number("DetectorPixelSizeX"),
        )
        top, bottom = self.number("CentreOfRotationTop"), self.number("CentreOfRotationBottom")
        offset = self.number("ObjectOffsetX", (top + bottom) / 2 * to_axis / to_detector)
        roll = self.number("ObjectRoll", -math.degrees(math.atan2(top - bottom, shape[0] * pixel[0])))
        for key in _UNDOCUMENTED:
            if self.number(key) and not (key == "CentreOfRotation" and offset):
                raise UnreadGeometry(f"its {key} is not 0, and the direction in which that counts is not published")
        if orbits.mm_per(self.values.get("Units") or "mm") != 1:
            raise UnreadGeometry("its Units are not mm")
        # In Nikon's frame the beam runs along +Y and Z is up. Our (z, y, x) is (-Y, -Z, -X).
        at_rest = [(offset, -to_axis, 0), (offset, to_detector - to_axis, 0), (0, 0, -pixel[0]), (-pixel[1], 0, 0)]
        leaning = scipy.spatial.transform.Rotation.from_euler("XY", [-self.number("ObjectTilt"), roll], degrees=True)
        return orbits.circling(-leaning.inv().apply(at_rest)[:, [1, 2, 0]], self._angles_deg(), shape)
