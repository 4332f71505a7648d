"""What DICOM headers say of a scan: its angles, distances, collimator and positioning (PS3.3 C.8.11.7 and C.8.31)."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import Quantity
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats.contents import Contents, Mammogram, UnreadGeometry
from dbt_lightning.io.formats.dicom_field import place_field, require_constant, require_zero, wrapped
from dbt_lightning.io.formats.dicom_frames import Frame, lookup_table, without_copies
from dbt_lightning.io.formats.dicom_orbit import describe_orbit, positioner_angles
from dbt_lightning.io.formats.dicom_tube import read_tube
from dbt_lightning.positioning import VIEWS


class Maker(NamedTuple):
    """What a maker's headers leave out. The distances are those of its config in conf/geometry."""

    scanner: ScannerKeys
    gap_mm: float | None = None
    offset: float = 0.0
    element_mm: float | None = None
    """The size of the detector's elements before binning."""


MAKERS = {
    # VICTRE's conversion to DICOM, and its reconstruction script (github.com/DIDSR/VICTRE).
    "VICTRE": Maker({"pivot_mm": 50.0, "views": 25, "first_angle_deg": -25.0, "last_angle_deg": 25.0}, 20.0, 339.0),
    # The pivot is NifTK's for the Inspiration, whose quality-control manual allows an offset of 45 to 55.
    "SIEMENS": Maker({"pivot_mm": 47.0}, 17.0, 50.0),
    "HOLOGIC": Maker({"pivot_mm": 0.0, "detector_turn": 0.28}, 25.0, 50.0, 0.07),  # the offset is assumed
    "GE": Maker({"pivot_mm": 40.0}, 22.0),
}


def describe_scan(contents: Contents, frames: list[Frame]) -> list[Frame]:
    """Fill in `contents`, and return the views in their order."""
    frames = without_copies(frames, [frame.number("PositionerPrimaryAngle") for frame in frames])
    if sum(frame.index == 1 for frame in frames) > 1:
        raise InputError(f"{contents.path} holds several multi-frame DICOM files, each a scan. Give one of them.")
    frames.sort(key=lambda f: (f.number("InstanceNumber") or 0, str(f.header.get("AcquisitionTime", "")), f.index))
    if any(len(set(map(fact, frames)) - {None}) > 1 for fact in (_laterality, _view)):
        raise InputError(f"{contents.path} mixes two breasts, or views such as CC and MLO. Give each its own folder.")
    # In an image of logarithms, a Modality LUT is there to make them linear (PS3.3 C.8.7.1.1.2).
    relationship = "LIN" if lookup_table(frames[0]) else frames[0].text("PixelIntensityRelationship")
    quantities: dict[str, Quantity] = {"LIN": "counts", "LOG": "line_integrals"}
    contents.quantity = quantities.get(relationship)
    contents.has_implant = has_implant(frames[0])
    if describe_orbit(contents, frames):
        return frames
    describe_header(contents, frames)
    assert contents.mammogram
    if (angles := _angles(contents, contents.mammogram, frames)) is not None:
        if frames[0].file != frames[-1].file:
            if len(set(angles.round(1))) <= len(angles) / 2:
                raise InputError(f"{contents.path} holds each angle twice or more. Put each scan in its own folder.")
            if (np.diff(angles) > 0).any() and (np.diff(angles) < 0).any():
                order = np.argsort(angles, kind="stable")
                frames, angles, contents.sorted_by_angle = [frames[i] for i in order], angles[order], True
        contents.scanner["angles_deg"] = angles.tolist()
    contents.mammogram.collimated = partial(_collimated, [_collimator(frame) for frame in frames], frames[0].shape)
    contents.mammogram.is_for_presentation = frames[0].get("PresentationIntentType") == "FOR PRESENTATION"
    contents.air_kerma_mgy = _air_kerma_mgy(frames)
    return frames


def describe_header(contents: Contents, frames: list[Frame]) -> None:
    """All that does not depend on the view."""
    middle = frames[len(frames) // 2]
    manufacturer = middle.text("Manufacturer").upper()
    is_ge = manufacturer.startswith(("GE ", "GEHC", "GENERAL ELECTRIC")) or manufacturer == "GE"
    name = "GE" if is_ge else next((name for name in MAKERS if name != "GE" and name in manufacturer), "")
    maker = MAKERS.get(name, Maker({}))
    contents.scanner |= maker.scanner
    contents.thickness_mm = max(middle.number("BodyPartThickness") or 0, 0) or None
    contents.mammogram = header = Mammogram(
        maker=name,
        orientation=middle.orientation,
        laterality=_laterality(middle),
        view=_view(middle),
        clockwise={"CW": True, "CC": False}.get(middle.text("PositionerPrimaryAngleDirection")),
        offset=0.0 if middle.number("RescaleIntercept") else maker.offset * (middle.number("RescaleSlope") or 1),
        bits=None if lookup_table(middle) else int(middle.number("BitsStored") or 0) or None,
        log_sign=-1 if middle.number("PixelIntensityRelationshipSign") == -1 else 1,
        is_raw=middle.get("PresentationIntentType") == "FOR PROCESSING",
    )
    distance = middle.number("DistanceSourceToDetector")
    if distance:
        contents.scanner["source_to_detector_mm"] = distance
        if to_axis := middle.number("DistanceSourceToIsocenter"):
            contents.scanner["pivot_mm"] = distance - to_axis
    _support(header, middle, distance, contents.thickness_mm, maker.gap_mm)
    if pixel_mm := middle.pixel_mm(maker.element_mm):
        contents.scanner["pixel_mm"] = pixel_mm
    with contents.reading_geometry():
        # Hologic's private file describes its preview, which has another size than the views.
        if pixel_mm and any(stored.shape[-2:] == middle.shape for stored in contents.arrays.values()):
            place_field(header, frames, pixel_mm)
        _require_one_axis(frames)
    try:
        contents.xray, contents.xray_doubts = read_tube(frames)
    except (ValueError, TypeError):  # the pixels and the geometry are still of use
        contents.xray_doubts = {"kvp": "its kVp or its filter's thickness is no number"}


def _air_kerma_mgy(frames: list[Frame]) -> float | None:
    """The sum of the views' Entrance Dose in mGy (0040,8302), which a multi-frame image may also have at its top."""
    whole = frames[0].header.get("EntranceDoseInmGy") if frames[0].file == frames[-1].file else None
    doses = [float(whole)] if whole else [frame.number("EntranceDoseInmGy") or math.nan for frame in frames]
    return round(sum(doses), 6) if 0 < sum(doses) < math.inf else None


def has_implant(frame: Frame) -> bool | None:
    return {"YES": True, "NO": False}.get(frame.text("BreastImplantPresent").upper())


def _laterality(frame: Frame) -> Literal["L", "R"] | None:
    sides = (frame.get(keyword) for keyword in ("FrameLaterality", "ImageLaterality", "Laterality"))
    return next(("L" if side == "L" else "R" for side in sides if side in ("L", "R")), None)


def _view(frame: Frame) -> str | None:
    said = [*(item.get("CodeValue") for item in frame.items("ViewCodeSequence")), frame.get("ViewPosition")]
    return next(
        (name for each in said for name, view in VIEWS.items() if each in (name, view.code, view.old_code)), None
    )


def _angles(contents: Contents, header: Mammogram, frames: list[Frame]) -> np.ndarray | None:
    """The views' angles: from the support's normal if the header gives the gantry's, which `header` then gets.

    The positioner's angle is from the vertical. The detector's angles, and the source's less the support's, are within
    the C-arm, so where those are 0 the positioner's is the gantry's.
    """

    def series(keyword: str) -> np.ndarray:
        found = [frame.number(keyword) for frame in frames]
        if None in found and len(set(found)) > 2 and keyword.startswith(("Positioner", "DetectorSecondary")):
            warn(f"{found.count(None)} of the {len(frames)} views in {contents.path} have no angle in their header.")
        return _series(frames, keyword)

    def varies(angles: np.ndarray) -> bool:
        return bool(np.ptp(angles) > 0.5)  # False with NaN

    primary, support = series("PositionerPrimaryAngle"), series("BreastSupportIsocenterPrimaryAngle")
    primary = positioner_angles(frames) if frames[0].get("PositionerPrimaryAngleIncrement") else primary
    in_arm = {
        "isocentre": series("XRaySourceIsocenterPrimaryAngle") - support,
        "rows": series("DetectorSecondaryAngle"),
        "columns": -series("DetectorPrimaryAngle"),
    }
    source = next((name for name, angles in in_arm.items() if varies(angles)), None)
    if source is None or np.ptp(primary) > 90:
        if np.isfinite(support).all() and varies(primary):  # its sign need not be the positioner's
            header.gantry_deg = float(
                min(support[0], -support[0], 0, key=lambda angle: abs(wrapped(primary.mean() - angle)))
            )
            return wrapped(primary - header.gantry_deg)
        return primary if np.ptp(primary) > 0 else None
    relative = wrapped(in_arm[source]) if np.ptp(in_arm[source]) < 90 else in_arm[source]
    turn = None
    if varies(primary):
        slope, header.gantry_deg = map(float, np.polyfit(relative, primary, 1))
        angles = primary - header.gantry_deg
        turn = 1 - 1 / abs(slope) if 1.05 < abs(slope) < 2.5 else None
    else:
        angles, header.gantry_deg = relative, float(np.nan_to_num(primary[0]))
        header.angles_along = source
    if source == "isocentre":
        detector = series("DetectorIsocenterPrimaryAngle") - support
        turn = float(np.polyfit(relative, detector, 1)[0]) if np.isfinite(detector).all() else turn
        if abs(header.gantry_deg) < 1 <= abs(wrapped(support[0])):
            header.gantry_deg, header.is_gantry_signed = float(support[0]), False
    if turn is not None:
        contents.scanner["detector_turn"] = round(turn, 4) + 0.0
    return angles


def _require_one_axis(frames: list[Frame]) -> None:
    """The source and the detector may only turn in step about y, over a support that stands still."""
    parts = ("Positioner", "XRaySourceIsocenter", "BreastSupportIsocenter", "DetectorIsocenter")
    require_zero(frames, *(f"{part}SecondaryAngle" for part in parts), "PositionerSecondaryAngleIncrement")
    require_constant(frames, *(f"BreastSupport{axis}PositionToIsocenter" for axis in "XYZ"))
    require_constant(frames, "DistanceSourceToIsocenter")
    tilts = {f"Detector{which}Angle": _series(frames, f"Detector{which}Angle") for which in ("Primary", "Secondary")}
    if any(np.ptp(angles) > 0.5 for angles in tilts.values()):  # one is the views' angle, and the other leaves the arc
        require_zero(frames, min(tilts, key=lambda keyword: np.nan_to_num(np.ptp(tilts[keyword]))))
    source, detector = (
        wrapped(_series(frames, f"{part}IsocenterPrimaryAngle") - _series(frames, "BreastSupportIsocenterPrimaryAngle"))
        for part in ("XRaySource", "Detector")
    )
    if np.abs(detector - source * (source @ detector) / max(source @ source, 1e-9)).max() > 0.5:  # False with NaN
        raise UnreadGeometry("its Detector Isocenter Primary Angle is not in proportion to the source's")


def _series(frames: list[Frame], keyword: str) -> np.ndarray:
    return np.unwrap(np.array([frame.number(keyword) for frame in frames], dtype=float), period=360)


def _support(
    header: Mammogram, frame: Frame, distance: float | None, thickness: float | None, usual: float | None
) -> None:
    """The heights that the support may have above the detector.

    Positions to the isocentre are in axes fixed to the room, so they are turned into the C-arm's. Each is that of an
    arbitrary point on its part's axis of rotation (C.8.31.6.1.3 and 4), which need not be on its surface.
    Distance Source to Patient should end on the support, but some makers measure to the breast's top or the detector.
    """
    turned = math.radians(frame.number("BreastSupportIsocenterPrimaryAngle") or 0)
    heights = []
    for part in ("BreastSupport", "Detector"):
        x, z = (frame.number(f"{part}{axis}PositionToIsocenter") for axis in "XZ")
        heights.append(math.nan if z is None else (x or 0) * math.sin(turned) + z * math.cos(turned))
    corner = frame.numbers("DetectorActiveAreaTLHCPosition", (0, 0, 0))
    by_points = abs(heights[0] - heights[1] - float(corner[2]))
    to_patient = (distance or math.nan) - (frame.number("DistanceSourceToPatient") or math.nan)
    gaps = [by_points, to_patient, to_patient - (thickness or math.nan), usual or math.nan]
    header.possible_gaps_mm, header.usual_gap_mm = [round(gap, 3) for gap in gaps if gap > 0], usual
    agreed = [a for i, a in enumerate(header.possible_gaps_mm) for b in header.possible_gaps_mm[:i] if abs(a - b) < 0.5]
    if agreed:
        header.possible_gaps_mm, header.likely_gap_mm = [], agreed[0]
    elif abs(heights[0]) > 0.01 and by_points > 0:
        header.likely_gap_mm = round(by_points, 3)
    else:  # the class that has these positions is recent, and its makers follow the standard
        header.likely_gap_mm = to_patient if math.isfinite(by_points) and 0 < to_patient < 40 else usual


def _collimator(frame: Frame) -> dict[str, tuple[float, ...]]:
    """Each shape's numbers, in pixels counted from 1 (C.8.7.3.1.1)."""
    edges = ("UpperHorizontal", "LowerHorizontal", "LeftVertical", "RightVertical")
    keywords = {
        "RECTANGULAR": [f"Collimator{edge}Edge" for edge in edges],
        "CIRCULAR": ["CenterOfCircularCollimator", "RadiusOfCircularCollimator"],
        "POLYGONAL": ["VerticesOfThePolygonalCollimator"],
    }
    named = frame.text("CollimatorShape")
    found = {
        shape: [frame.numbers(keyword, ()) for keyword in each] for shape, each in keywords.items() if shape in named
    }
    return {shape: tuple(map(float, np.hstack(values))) for shape, values in found.items() if all(map(len, values))}


def _collimated(collimators: Sequence[dict[str, tuple[float, ...]]], size: tuple[int, int]) -> np.ndarray | None:
    """(view, row, col): the pixels inside every shape. An edge names the first pixel that it hides."""
    from matplotlib.path import Path

    if not any(collimators):
        return None
    rows, cols = np.ogrid[1 : size[0] + 1, 1 : size[1] + 1]
    inside = np.ones((len(collimators), *size), bool)
    for index, (view, shapes) in enumerate(zip(inside, collimators, strict=True)):
        if index and shapes == collimators[index - 1]:
            view[:] = inside[index - 1]
            continue
        if len(edges := shapes.get("RECTANGULAR", ())) == 4:
            for at, low, high in ((rows, edges[0], edges[1]), (cols, edges[2], edges[3])):
                view &= ((at > low) | (low <= 1)) & ((at < high) | (high >= at.size))  # or it is the image's border
        if len(circle := shapes.get("CIRCULAR", ())) == 3:
            view &= np.hypot(rows - circle[0], cols - circle[1]) < circle[2]
        if len(corners := shapes.get("POLYGONAL", ())) >= 6 and len(corners) % 2 == 0:
            points = np.stack(np.broadcast_arrays(rows, cols), axis=-1).reshape(-1, 2)
            for radius in (0.01, -0.01):  # one of them, by the vertices' order, leaves out the edges themselves
                view &= Path(np.reshape(corners, (-1, 2))).contains_points(points, radius=radius).reshape(size)
    return None if inside.all() else inside
