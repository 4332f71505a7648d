"""Hologic's private Secondary Capture: its header can be read, and goes with views that the user has extracted.

Its pixels are in group 7E01. The public descriptions of that (Dave Harvey on comp.protocols.dicom, 2014, and
github.com/PantelisGeorgiadis/DicomScoToBto) were worked out on reconstructed slices, so they are not relied on here.
"""

import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import Contents
from dbt_lightning.io.formats.dicom_frames import Frame, private, read_header
from dbt_lightning.io.formats.dicom_scan import MAKERS, describe_header, has_implant

if TYPE_CHECKING:
    from pydicom import Dataset

log = logging.getLogger(__name__)

_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_PIXEL_GROUP = 0x7E01
_ANGLES = 0x00191060


def is_private(header: "Dataset") -> bool:
    hidden = any(tag.group == _PIXEL_GROUP for tag in header.keys())  # noqa: SIM118 (iterating reads the values)
    return hidden and str(header.get("SOPClassUID", "")).startswith(_SECONDARY_CAPTURE)


def is_private_file(file: Path) -> bool:
    with private(file):
        return is_private(read_header(file))


def refusal(path: Path) -> InputError:
    return InputError(
        f"{path} is in Hologic's private format: a Secondary Capture with its pixels in group 7E01, which Hologic does "
        "not document. Export the scan as standard Breast Projection DICOM, for processing. Or extract the raw views "
        "with Hologic's tools, as DICOM, TIFF or raw files in their order, and give scan=FOLDER with header=THIS_FILE, "
        "which supplies the angles, distances and tube."
    )


def with_header(contents: Contents, file: Path) -> Contents:
    """The views' contents, completed from a DICOM file. What the views say themselves stays."""
    told = replace(contents, scanner={})
    with private(file):
        header = read_header(file)
        frame = Frame(file, header, 0)
        describe_header(told, [frame])
        told.has_implant = has_implant(frame) if contents.has_implant is None else contents.has_implant
        listed, gantry = _angles(header), frame.number("PositionerPrimaryAngle")
    assert told.mammogram
    if is_private(header):
        maker = MAKERS["HOLOGIC"]
        told.scanner = maker.scanner | told.scanner
    if listed:
        # Some lists may be from the vertical, and others from the C-arm.
        is_absolute = gantry is not None and abs(np.mean(listed) - gantry) < abs(np.mean(listed))
        told.scanner["angles_deg"] = [angle - (gantry if gantry and is_absolute else 0) for angle in listed]
        told.mammogram.gantry_deg = gantry
    log.info(f"Took the {'angles and ' * bool(listed)}distances from the header of {file}.")
    if own := contents.mammogram:  # which describes these very pixels
        for key, value in vars(own).items():
            if isinstance(value, np.ndarray) or (value and value != ("", "")):
                setattr(told.mammogram, key, value)
    else:  # the file's bits are those of its preview
        told.mammogram.bits = None
    told.scanner |= contents.scanner
    told.thickness_mm = contents.thickness_mm or told.thickness_mm
    if "kvp" in contents.xray:
        told.xray, told.xray_doubts = contents.xray, contents.xray_doubts
    return told


def _angles(header: "Dataset") -> list[float] | None:
    """(0019,1060) is text, with a line "view element angle value" for each element of each view's projection matrix.

    In text of another layout, an evenly spaced series of numbers is taken as the angles.
    """
    if _ANGLES not in header:
        return None
    value = header[_ANGLES].value
    text = value.decode("latin-1") if isinstance(value, bytes) else str(value)
    number = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
    rows = re.findall(
        rf"^[ \t]*(\d+)[ \t]+(\d+)[ \t]+({number})[ \t]+{number}[ \t\0]*$", "\n".join(text.splitlines()), re.M
    )
    if len({element for _, element, _ in rows}) > 1:
        by_view = {int(view): float(angle) for view, _, angle in rows}
        return [by_view[view] for view in sorted(by_view)]
    numbers = np.array(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text[:20_000]), dtype=float)
    for stride in range(1, 6):
        for skipped in range(stride + 1):
            angles = numbers[skipped::stride]
            steps = np.diff(angles)
            is_count = len(angles) > 0 and angles[0] in (0, 1) and (steps == 1).all()
            if len(angles) >= 5 and not is_count and np.ptp(angles) < 90 and np.ptp(steps) < abs(np.median(steps)):
                return angles.tolist()
    return None
