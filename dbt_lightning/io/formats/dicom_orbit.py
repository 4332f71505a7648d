"""Rotational DICOM, as C-arms and the imagers of treatment machines write it (PS3.3 C.8.7.5 and C.8.8.2)."""

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents
from dbt_lightning.io.formats.dicom_frames import Frame

_WIDEST_TOMOSYNTHESIS_DEG = 100


def positioner_angles(frames: list[Frame]) -> np.ndarray:
    """Each frame's primary angle, with NaN where it has none. One file may give a start and increments."""
    angles = np.array([frame.number("PositionerPrimaryAngle") for frame in frames], dtype=float)
    listed = frames[0].get("PositionerPrimaryAngleIncrement")
    if listed is not None and frames[0].file == frames[-1].file and not np.ptp(angles) > 0:
        steps = np.array(listed, dtype=float, ndmin=1)
        if len(steps) == 1:
            steps = steps * np.arange(len(frames))
        elif len(steps) != len(frames):
            raise InputError(f"A DICOM file has {len(frames)} frames and {len(steps)} angles. Export it again.")
        elif np.ptp(steps[1:]) < 0.5 * abs(np.median(steps[1:])):  # from the frame before, and not from the first
            steps = np.cumsum(steps) - steps[0]
        angles = np.nan_to_num(angles) + steps
    return np.unwrap(angles, period=360)


def describe_orbit(contents: Contents, frames: list[Frame]) -> bool:
    """Fill in `contents` if the views circle their object, and say whether they do."""
    first, gantry = frames[0], np.array([frame.number("GantryAngle") for frame in frames], dtype=float)
    # A positive primary angle moves the detector toward the image's right, and a gantry's angle moves the source so.
    angles = np.unwrap(gantry, period=360) if np.isfinite(gantry).all() else -positioner_angles(frames)
    if not np.ptp(angles) > _WIDEST_TOMOSYNTHESIS_DEG:
        return False
    if (
        np.ptp(secondary := [frame.number("PositionerSecondaryAngle") or 0 for frame in frames]) > 1
        or abs(secondary[0]) > 1
    ):
        raise InputError(
            f"The C-arm of {contents.path} is tilted, which is not read. Give per-view vectors with header=."
        )
    contents.scanner = orbits.ORBIT | {"angles_deg": (angles + 0.0).tolist()} | pixel_keys(first)
    to_detector = first.number("DistanceSourceToDetector") or first.number("RTImageSID")
    to_axis = next(
        filter(
            None, map(first.number, ("DistanceSourceToIsocenter", "RadiationMachineSAD", "DistanceSourceToPatient"))
        ),
        None,
    )
    if to_detector and to_axis:
        contents.scanner |= {"source_to_detector_mm": to_detector, "pivot_mm": to_detector - to_axis}
        if pixel := contents.scanner.get("pixel_mm"):
            contents.scanner |= orbits.field_of_view(first.shape, pixel, to_detector / to_axis)
    return True


def pixel_keys(frame: Frame, element_mm: float | None = None) -> dict[str, tuple[float, float]]:
    """The pixels' size at the detector. `element_mm` is the maker's, for a header that gives only the binning."""
    scale, spacing = np.ones(2), frame.get("ImagerPixelSpacing") or frame.get("ImagePlanePixelSpacing")
    if not spacing:
        binning = frame.get("DetectorBinning")
        spacing = frame.get("DetectorElementSpacing") or (binning and element_mm and (element_mm, element_mm))
        scale = np.array(binning or (1, 1), dtype=float)
    if not spacing:  # this one may have been scaled to the size at the object
        spacing, is_scaled = frame.get("PixelSpacing"), frame.get("PixelSpacingCalibrationType") == "GEOMETRY"
        scale = np.full(2, (is_scaled and frame.number("EstimatedRadiographicMagnificationFactor")) or 1.0)
    return {"pixel_mm": (float(spacing[0]) * float(scale[0]), float(spacing[1]) * float(scale[-1]))} if spacing else {}
