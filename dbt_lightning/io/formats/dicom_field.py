"""Where the pixels that a DICOM image stores lie on the detector (PS3.3 C.8.11.4.1.1), and in the room (C.8.31.6)."""

import math
from typing import NamedTuple

import numpy as np

from dbt_lightning.io.formats.contents import Mammogram, UnreadGeometry
from dbt_lightning.io.formats.dicom_frames import Frame

_SLACK = 0.3  # mm or degrees, by which a part that stands still may seem to move
_BORDER_MM = 2.0  # detectors leave out a few elements at each edge, and give their size in whole mm


def require_zero(frames: list[Frame], *keywords: str) -> None:
    for keyword in keywords:
        values = np.concatenate([frame.numbers(keyword, (0,)) for frame in frames])
        if np.abs(wrapped(values) if "Angle" in keyword else values).max() > _SLACK:
            raise UnreadGeometry(f"its {_name(keyword)} is not 0")


def require_constant(frames: list[Frame], *keywords: str) -> None:
    for keyword in keywords:
        values = np.array([value for frame in frames if (value := frame.number(keyword)) is not None])
        if values.size and np.ptp(np.unwrap(values, period=360) if "Angle" in keyword else values) > _SLACK:
            raise UnreadGeometry(f"its {_name(keyword)} changes from view to view")


def _name(keyword: str) -> str:
    from pydicom.datadict import dictionary_description

    return dictionary_description(keyword)


def wrapped(angles_deg: np.ndarray | float) -> np.ndarray:
    return np.asarray((angles_deg + 180) % 360 - 180)


class Field(NamedTuple):
    """Each pair is along the physical detector's (rows, columns)."""

    axes: np.ndarray
    """(2, 2): the directions in which the stored rows and columns advance."""
    size_mm: np.ndarray
    center_mm: np.ndarray
    """From the centre of the detector's first element."""
    element_mm: np.ndarray


def field_of_view(frame: Frame, pixel_mm: tuple[float, float]) -> Field:
    """The field was cut from the detector, then turned clockwise, and then flipped from left to right."""
    quarter_turns = round((frame.number("FieldOfViewRotation") or 0) / 90) % 4
    axes = np.linalg.matrix_power(np.array([[0, 1], [-1, 0]]), quarter_turns)
    axes = axes * [[1], [-1 if frame.get("FieldOfViewHorizontalFlip") == "YES" else 1]]
    pixel, size = np.array([pixel_mm, np.multiply(pixel_mm, frame.shape)]) @ np.abs(axes)
    element = frame.numbers("DetectorElementSpacing", pixel / frame.numbers("DetectorBinning", (1, 1)))
    return Field(axes, size, (frame.numbers("FieldOfViewOrigin", (0, 0)) - 0.5) * element + size / 2, element)


def margins_mm(frame: Frame, pixel_mm: tuple[float, float]) -> np.ndarray:
    """(stored axis, end): how much of the detector lies before the first row or column, and after the last.

    It is NaN where the header leaves that open.
    """
    field = field_of_view(frame, pixel_mm)
    before = field.center_mm + (field.element_mm - field.size_mm) / 2
    if (whole := frame.numbers("DetectorActiveDimensions")) is not None:
        before = before - frame.numbers("DetectorActiveOrigin", (0, 0)) * field.element_mm
    else:
        whole = frame.numbers("PhysicalDetectorSize", (math.nan,))
    # "Row dimension" is read in both ways, so the other order is taken if only that holds the field.
    afters = (order - before - field.size_mm for order in (whole, whole[::-1]))
    after = next((each for each in afters if each.min() > -_BORDER_MM), np.where(before > _BORDER_MM, math.nan, 0))
    margins = np.stack([before, after], 1)
    margins[(margins < _BORDER_MM).all(1)] = 0
    return np.array([margins[np.abs(axis).argmax(), :: axis.sum()] for axis in field.axes])


def place_field(header: Mammogram, frames: list[Frame], pixel_mm: tuple[float, float]) -> None:
    """Note in `header` where a tomosynthesis detector's stored field lies."""
    first, cosines = frames[0], frames[0].numbers("DetectorActiveAreaOrientation")
    if first.get("DetectorActiveAreaTLHCPosition") is None or cosines is None or not cosines.any():
        places = np.array([margins_mm(frame, pixel_mm) for frame in frames])
        header.margins_mm = places[0]
    else:
        axes = field_of_view(first, pixel_mm).axes @ cosines.reshape(2, 3)[::-1]
        if np.abs(axes - axes.round()).max() > 1e-3 or axes.round()[:, 2].any():
            raise UnreadGeometry("its Detector Active Area Orientation is oblique")
        places = np.array([_center_mm(frame, pixel_mm) for frame in frames])
        header.center_mm = float(places[0, 1]), float(places[0, 0])
        if not any(header.orientation):
            turn = math.radians(first.number("BreastSupportIsocenterPrimaryAngle") or 0)
            down, across = (_letters(x * math.cos(turn), y, -x * math.sin(turn)) for x, y, _ in axes)
            header.orientation = down, across
    if np.nan_to_num(np.ptp(places, axis=0)).max() > max(_SLACK, min(pixel_mm) / 2):
        raise UnreadGeometry("its detector or its field of view shifts from view to view")


def _center_mm(frame: Frame, pixel_mm: tuple[float, float]) -> np.ndarray:
    """The (x, y, z) of the field's centre from the isocentre, in axes that turn with the detector."""
    field, turn = field_of_view(frame, pixel_mm), math.radians(frame.number("DetectorIsocenterPrimaryAngle") or 0)
    on_active_area = field.center_mm - frame.numbers("DetectorActiveOrigin", (0, 0)) * field.element_mm
    directions = frame.numbers("DetectorActiveAreaOrientation", ()).reshape(2, 3)[::-1]
    x, y, z = (frame.number(f"Detector{axis}PositionToIsocenter") or 0 for axis in "XYZ")
    origin = x * math.cos(turn) - z * math.sin(turn), y, x * math.sin(turn) + z * math.cos(turn)
    return np.asarray(origin + frame.numbers("DetectorActiveAreaTLHCPosition", ()) + on_active_area @ directions)


def _letters(*right_front_head: float) -> str:
    """As Patient Orientation would name this direction."""
    named = zip(("RL", "AP", "HF"), right_front_head, strict=True)
    return "".join(pair[int(share < 0)] for pair, share in named if abs(share) > 0.1)
