"""Rotational DICOM, as C-arms and the imagers of treatment machines write it (PS3.3 C.8.7.5, C.8.19 and C.8.8.2).

Vectors are (z, y, x) as at 0 degrees, where they are those of IEC 61217's gantry. A C-arm's y is toward the feet.
"""

import math

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents, UnreadGeometry
from dbt_lightning.io.formats.dicom_field import field_of_view, margins_mm, require_constant, require_zero
from dbt_lightning.io.formats.dicom_frames import Frame

_WIDEST_TOMOSYNTHESIS_DEG = 100
_MUST_BE_ZERO = (
    "DetectorPrimaryAngle", "DetectorSecondaryAngle", "PositionerIsocenterDetectorRotationAngle", "GantryPitchAngle",
    "TableVerticalIncrement", "TableLongitudinalIncrement", "TableLateralIncrement",
)  # fmt: skip
_MUST_BE_CONSTANT = (
    "TableTopVerticalPosition", "TableTopLongitudinalPosition", "TableTopLateralPosition", "PatientSupportAngle",
    "TableTopEccentricAngle", "TableTopPitchAngle", "TableTopRollAngle", "TableHorizontalRotationAngle",
    "TableHeadTiltAngle", "TableCradleTiltAngle", "TableXPositionToIsocenter", "TableYPositionToIsocenter",
    "TableZPositionToIsocenter",
)  # fmt: skip
_LEAST_TILT_DEG, _MOST_TILT_DEG = 0.1, 1.0


def positioner_angles(frames: list[Frame], which: str = "Primary") -> np.ndarray:
    """Each frame's primary or secondary angle, with NaN where it has none. One file may give a start and increments."""
    angles = np.array([frame.number(f"Positioner{which}Angle") for frame in frames], dtype=float)
    steps = frames[0].numbers(f"Positioner{which}AngleIncrement")
    if steps is not None and frames[0].file == frames[-1].file and not np.ptp(angles) > 0:
        primary = frames[0].numbers("PositionerPrimaryAngleIncrement")
        if len(steps) == 1:
            steps = steps * np.arange(len(frames))
        elif len(steps) != len(frames):
            raise InputError(f"A DICOM file has {len(frames)} frames and {len(steps)} angles. Export it again.")
        elif primary is not None and len(primary) > 1 and np.ptp(primary[1:]) < 0.5 * abs(np.median(primary[1:])):
            steps = np.cumsum(steps) - steps[0]  # this maker counts from the frame before, and not from the first
        angles = np.nan_to_num(angles) + steps
    return np.unwrap(angles, period=360)


def describe_orbit(contents: Contents, frames: list[Frame]) -> bool:
    """Fill in `contents` if the detector turns with the source, and say whether it does."""
    first, gantry = frames[0], np.array([frame.number("GantryAngle") for frame in frames], dtype=float)
    is_rt = bool(np.isfinite(gantry).all())
    # A positive primary angle moves the detector toward the image's right, and a gantry's angle moves the source so.
    angles = np.unwrap(gantry, period=360) if is_rt else -positioner_angles(frames)
    if not np.ptp(angles) > (0 if is_rt or first.get("Modality") == "XA" else _WIDEST_TOMOSYNTHESIS_DEG):
        return False
    pixel_mm = first.pixel_mm()
    contents.scanner = orbits.ORBIT | ScannerKeys(angles_deg=(angles + 0.0).tolist())
    with contents.reading_geometry():
        require_zero(frames, *_MUST_BE_ZERO)
        require_constant(frames, *_MUST_BE_CONSTANT)
        distances = np.array([_distances_mm(frame) for frame in frames])
        is_whole = pixel_mm is not None and np.isfinite(distances).all()
        # The user can supply what is missing, so any values stand in for it here.
        distances, spacing = np.where(np.isfinite(distances).all(), distances, (1000, 1500)), pixel_mm or (1.0, 1.0)
        at_rest = np.zeros((len(frames), 4, 3))
        at_rest[:, 0, 0], at_rest[:, 1, 0] = distances[:, 0], distances[:, 0] - distances[:, 1]
        for vectors, frame in zip(at_rest, frames, strict=True):
            across, down = _receptor(frame, spacing) if is_rt else _c_arm(frame, spacing, first, -angles[0])
            vectors[1:, 2], vectors[1:, 1] = across, down
        if np.abs(tilts := np.nan_to_num(positioner_angles(frames, "Secondary"))).max() > _MOST_TILT_DEG:
            raise UnreadGeometry("its C-arm is tilted toward the head or the feet")
        if np.abs(tilts).max() > _LEAST_TILT_DEG:
            at_rest = at_rest @ scipy.spatial.transform.Rotation.from_euler("z", -tilts[:, None], True).as_matrix()
        keys = orbits.circling(at_rest, angles, first.shape)
        if not is_whole:
            if "vectors" in keys or (pixel_mm is None and any(keys["detector_offset_mm"])):
                raise UnreadGeometry("it moves or turns the detector, but lacks a distance or the pixels' size")
            del keys["voxel_mm"]
            if pixel_mm is None:
                del keys["pixel_mm"]
            if not np.isfinite(_distances_mm(first)).all():
                del keys["source_to_detector_mm"], keys["pivot_mm"]
        contents.scanner = keys
    return True


def _distances_mm(frame: Frame) -> tuple[float, float]:
    """From the source to the axis, and to the detector. NaN where the header is silent."""
    named = map(frame.number, ("DistanceSourceToIsocenter", "RadiationMachineSAD", "DistanceSourceToPatient"))
    to_axis, receptor = next(filter(None, named), math.nan), frame.numbers("XRayImageReceptorTranslation")
    to_detector = frame.number("DistanceSourceToDetector") or frame.number("RTImageSID")
    return to_axis, to_detector or (math.nan if receptor is None else to_axis - receptor[2])


def _receptor(frame: Frame, pixel_mm: tuple[float, float]) -> np.ndarray:
    """(2, 3): the x and the y of an RT Image's centre, row step and column step. It is seen from the source."""
    cosines = frame.numbers("RTImageOrientation", (1, 0, 0, 0, -1, 0)).reshape(2, 3)
    if frame.get("RTImagePlane") == "NON_NORMAL" or np.abs(cosines[:, 2]).max() > 1e-3:
        raise UnreadGeometry("its RT Image Plane is not normal to the beam")
    steps = cosines[::-1, :2] * np.reshape(pixel_mm, (2, 1))
    corner = frame.numbers("RTImagePosition")
    center = np.zeros(2) if corner is None else corner + np.subtract(frame.shape, 1) / 2 @ steps
    turn = math.radians(frame.number("XRayImageReceptorAngle") or 0)
    placed = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]) @ np.c_[center, steps.T]
    placed[:, 0] += frame.numbers("XRayImageReceptorTranslation", (0, 0, 0))[:2]
    return placed


def _c_arm(frame: Frame, pixel_mm: tuple[float, float], first: Frame, first_angle_deg: float) -> np.ndarray:
    """As `_receptor`, for an image that is seen from the detector unless Patient Orientation says otherwise."""
    sin, cos = math.sin(math.radians(first_angle_deg)), math.cos(math.radians(first_angle_deg))
    directions = {"L": (cos, 0), "R": (-cos, 0), "P": (sin, 0), "A": (-sin, 0), "F": (0, 1), "H": (0, -1)}
    axes = np.round([directions.get(letters[:1], (0, 0)) for letters in first.orientation])
    field, isocentre = field_of_view(frame, pixel_mm), frame.numbers("PositionOfIsocenterProjection")
    if abs(np.linalg.det(axes)) < 0.5:
        if not np.array_equal(field.axes, np.eye(2)):
            raise UnreadGeometry("its field of view is turned or flipped, and no Patient Orientation says to where")
        axes = np.array([(0, 1), (1, 0)])
    if isocentre is not None:
        offset = field.axes @ (field.center_mm - isocentre * field.element_mm)
    else:
        offset = margins_mm(frame, pixel_mm) @ (0.5, -0.5)
    if np.isnan(offset).any():
        raise UnreadGeometry("its Field of View Origin is not 0, and nothing gives the detector's size")
    return np.c_[offset @ axes, axes.T * pixel_mm]
