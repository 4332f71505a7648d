"""From a mammogram's geometry to ours.

Images hang as a radiologist reads them, so the chest wall may be at any edge, and the sign of an angle is tied to the
patient and not to the image. The pixels show the chest wall and the source's direction. Only the header can tell a
breast from its mirror image.
"""

import logging
import math
from collections.abc import Callable

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.correction.alignment.parallax import shadow_drift
from dbt_lightning.correction.counts.conversion import block_means
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats.contents import Contents, Mammogram
from dbt_lightning.io.interpretation.layout import Order
from dbt_lightning.io.interpretation.levels import Views
from dbt_lightning.io.interpretation.scan_geometry import RANGE_KEYS
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.positioning import VIEWS, Positioning

log = logging.getLogger(__name__)

_ASSUMED_PIVOT_MM = 40.0
_SYMMETRIC_ARCS = ("GE", "HOLOGIC")  # the makers whose sweeps are centred on the gantry's angle
_EDGES = ("top", "bottom", "left", "right")


def orient(
    contents: Contents,
    views: Views,
    order: Order,
    keys: ScannerKeys,
    scanner: Scanner | None,
    options: ScanOptions,
    from_header: bool,
) -> tuple[Views, Positioning | None]:
    """Turn the views so that rows advance along +y and columns along +x, and give the angles in `keys` our sign.

    A flip that the user or the scanner sets takes the place of the one found here.
    """
    header = contents.mammogram
    assert header
    nominal = Scanner(**keys).view_angles_deg()
    is_ct = np.ptp(nominal) > 90 or keys.get("detector_turn", 0) > 0.5
    if from_header and scanner is None and np.ptp(nominal) > 90 and "detector_turn" not in options.geometry:
        raise InputError(f"{contents.path} spans a CT orbit, which its header does not describe. Give geometry=NAME.")
    sized = scanner is not None or "detector_shape" in options.geometry
    is_hung = keys.get("half_cone", True) and not keys.get("vectors") and order[0] == 0
    transposed, edge = order[1] > order[2], "top"
    letters = header.orientation[:: -1 if transposed else 1]
    if is_hung:
        may_turn = options.axes is None and (not sized or len(set(views.line_integrals.shape[1:])) == 1)
        edge, letters = _chest_wall_edge(views, letters, _EDGES if may_turn else _EDGES[:2])
        if edge in ("left", "right"):
            views, transposed = _changed(views, lambda array: array.swapaxes(1, 2)), not transposed
            letters = letters[::-1]
        edge = _EDGES[2 * transposed + _EDGES.index(edge) % 2]
        if edge != "top":
            log.info(f"The chest wall is at the {edge} edge of the images.")
        if edge in ("bottom", "right") and "flip_rows" not in options.geometry and not keys.get("flip_rows"):
            views = _changed(views, lambda array: array[:, ::-1])
    if not sized:
        keys["detector_shape"] = views.line_integrals.shape[1:]
    if transposed and "pixel_mm" in contents.scanner:
        contents.scanner["pixel_mm"] = contents.scanner["pixel_mm"][::-1]
        if scanner is None and "pixel_mm" not in options.geometry:
            keys["pixel_mm"] = contents.scanner["pixel_mm"]
    if "pivot_mm" not in keys:
        keys["pivot_mm"] = _ASSUMED_PIVOT_MM
        warn(
            f"The header does not say where the tube's axis is. Assumed {_ASSUMED_PIVOT_MM:g} mm above the detector, "
            "so depths may be off by some percent. Set geometry.pivot_mm, or name the scanner with geometry=."
        )
    positioning = None
    if not is_ct and not keys.get("vectors"):
        gantry = _gantry_deg(header, nominal, options, from_header)
        angles = nominal - (gantry - (header.gantry_deg or 0) if from_header else 0)
        # The breast lies above the detector, so its shadow moves against the source.
        drift = -shadow_drift(views.line_integrals, views.lit, np.argsort(angles))
        seen = int(np.sign(drift)) if abs(drift) > 0.002 * views.line_integrals.shape[2] else 0
        positioning, columns = _positioning(header, gantry, letters[1])
        said = _said_direction(header, columns, transposed) if from_header else 0
        if "flip_cols" in options.geometry or keys.get("flip_cols") or not is_hung:
            mirrored, sign = False, (seen or said) * (-1 if keys.get("flip_cols") else 1)
        else:
            mirrored = (columns or _unlabelled(header, seen if from_header else 0, edge)) < 0
            views = _changed(views, lambda array: array[:, :, ::-1]) if mirrored else views
            sign = (seen or said or 1) * (-1 if mirrored else 1)
        _set_angles(keys, angles, sign, options, from_header, mirrored)
        log.info(f"Positioning: {positioning}.")
        if is_hung and "detector_offset_mm" not in options.geometry and not any(keys.get("detector_offset_mm", ())):
            _place_field(contents, keys, edge, against_x=mirrored or keys.get("flip_cols", False))
    return _changed(views, np.ascontiguousarray), positioning


def _place_field(contents: Contents, keys: ScannerKeys, edge: str, *, against_x: bool) -> None:
    """Offset the detector where the stored field is not the middle of it, as under a shifted paddle.

    `edge` is the stored images' at the chest wall, and `against_x` whether they run along it toward -x.
    """
    header, (pixel_y, pixel_x) = contents.mammogram or Mammogram(), contents.scanner.get("pixel_mm", (0, 0))
    if header.center_mm is not None:
        y, x = header.center_mm[0] - keys["detector_shape"][0] * keys["pixel_mm"][0] / 2, header.center_mm[1]
        y = y if keys["pixel_mm"] == (pixel_y, pixel_x) else 0.0
    elif header.margins_mm is not None:
        axis, end = divmod(_EDGES.index(edge), 2)
        y, x = header.margins_mm[axis, end], header.margins_mm[1 - axis] @ (0.5, -0.5) * (-1 if against_x else 1)
    else:
        return
    if math.isnan(x):
        raise InputError(
            f"{contents.path} stores a part of the detector, by its Field of View Origin, but does not give the "
            "detector's size. Give the field's shift with geometry.detector_offset_mm=[0,X], or [0,0] if it is centred."
        )
    # Headers differ on whether they name the centre of a binned pixel, or that of its first element.
    y, x = (round(float(mm), 4) if abs(mm) > 0.51 * pixel else 0.0 for mm, pixel in ((y, pixel_y), (x, pixel_x)))
    if y or x:
        log.info(f"The stored field lies {y:g} mm from the chest wall, and its centre at x = {x:g} mm.")
        keys["detector_offset_mm"] = contents.scanner["detector_offset_mm"] = (y, x)


def reversed_views(views: Views) -> Views:
    return _changed(views, lambda array: array[::-1])


def _changed(views: Views, change: Callable[[np.ndarray], np.ndarray]) -> Views:
    return Views(*(change(array) if isinstance(array, np.ndarray) and array.ndim == 3 else array for array in views))  # type: ignore[arg-type]


def _chest_wall_edge(views: Views, letters: tuple[str, ...], edges: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Of `edges`, the one that the header calls posterior, unless another has tissue along it and air opposite.

    The letters are then not those of these pixels, and are returned empty.
    """
    view = block_means(views.line_integrals, 256).mean(axis=0)
    if views.lit is not None:
        share = block_means(views.lit, 256).mean(axis=0)
        kept = np.ix_(*((share > 0.9 * share.max()).any(axis=axis) for axis in (1, 0)))
        view = (view / np.maximum(share, 1e-6))[kept]
    level = dict(zip(_EDGES, (view[0].mean(), view[-1].mean(), view[:, 0].mean(), view[:, -1].mean()), strict=True))
    opposite = {edge: level[_EDGES[index ^ 1]] for index, edge in enumerate(_EDGES)}
    best = max(edges, key=lambda edge: level[edge] - opposite[edge])
    is_clear = level[best] > 0.15 * view.max() and opposite[best] < 0.25 * level[best]
    named = {"A": "top", "P": "bottom"}.get(letters[0][:1]) or {"A": "left", "P": "right"}.get(letters[1][:1])
    if named not in edges:
        return best if is_clear else edges[0], letters if named is None else ("", "")
    if is_clear and level[named] < 0.25 * level[best]:
        log.info("Patient Orientation puts the chest wall where the images show air, so it is not used.")
        return best, ("", "")
    return named, letters


def _gantry_deg(header: Mammogram, angles: np.ndarray, options: ScanOptions, from_header: bool) -> float:
    """In the sense of the header's angles."""
    if options.gantry_deg is not None and (not from_header or header.gantry_deg is not None):
        why = "the header gives the gantry's angle" if from_header else "the angles are not the header's"
        raise InputError(f"gantry_deg= has no effect, since {why}. Remove it.")
    if options.gantry_deg is not None or header.gantry_deg is not None or not from_header:
        return options.gantry_deg or header.gantry_deg or 0.0
    middle = float(angles.min() + angles.max()) / 2
    turns = 360.0 * round(middle / 360)
    if abs(middle - turns) > 3 and header.maker in _SYMMETRIC_ARCS:
        log.info(f"The views are centred on {middle - turns:.4g} degrees, which is the gantry's tilt.")
        return middle
    if abs(middle - turns) > 3:
        taken = "the gantry's tilt" if abs(middle - turns) > 10 else "a lopsided arc under an upright gantry"
        warn(
            f"The header does not give the gantry's own angle. The views are centred on {middle - turns:.4g} degrees, "
            f"which is taken as {taken}. If that is wrong the volume is sheared: give gantry_deg=."
        )
    return middle if abs(middle - turns) > 10 else turns


def _positioning(header: Mammogram, gantry: float, letters: str) -> tuple[Positioning, int]:
    """And 1 if the columns, with these letters of Patient Orientation, advance along +x; -1 if against; else 0."""
    right, head = (("R" in letters) - ("L" in letters)), (("H" in letters) - ("F" in letters))
    medial = -1 if header.laterality == "R" else 1
    usual = medial * VIEWS[header.view].gantry_deg if header.view else None
    gantry = (gantry + 180) % 360 - 180
    size = abs(gantry)
    if usual is not None and (size < 5 <= abs(usual) or abs(usual) - size > 80):  # angles from the C-arm's own axis
        size, gantry = abs(usual), 0
    elif size < 5 and head:
        size, gantry = 45 if right else 90, 0
    if right and head:  # along a slope in the coronal plane, which only one of the two tilts has
        side = -right * head * (1 if size < 90 else -1)
    elif gantry and header.clockwise is not None and header.is_gantry_signed:
        side = int(math.copysign(1, gantry)) * (1 if header.clockwise else -1)
    else:
        side = int(math.copysign(1, usual)) if usual else medial
    positioning = Positioning(header.laterality, header.view, round(side * size, 2) + 0.0)
    along = positioning.axes[0] @ (right, 0, head)
    return positioning, int(np.sign(along)) if abs(along) > 0.05 else right


def _said_direction(header: Mammogram, columns: int, transposed: bool) -> int:
    """1 if by the header its positive angles move the source toward the last column, -1 if the first, else 0."""
    if header.angles_along in ("rows", "columns"):
        return int(transposed == (header.angles_along == "rows"))
    return 0 if header.clockwise is None or header.angles_along else columns * (1 if header.clockwise else -1)


def _unlabelled(header: Mammogram, seen: int, edge: str) -> int:
    """The columns' direction along x where no letter gives it. A clockwise turn is toward +x under any gantry."""
    if seen and header.clockwise is not None and not header.angles_along:
        return seen * (1 if header.clockwise else -1)
    said = "The header does not say which way the patient's left and right lie"
    if edge == "top":
        log.info(f"{said}, so the columns are taken to advance along +x.")
    else:
        warn(
            f"{said}, so the images are taken to hang as usual. If the volume is a mirror image, set "
            f"geometry.flip_cols={str(edge == 'left').lower()}."
        )
    return -1 if edge in ("bottom", "right") else 1


def _set_angles(
    keys: ScannerKeys, angles: np.ndarray, sign: int, options: ScanOptions, from_header: bool, mirrored: bool
) -> None:
    """`sign` is -1 if the angles count toward -x. The user's own stay, unless the mirror is what turned them."""
    is_nominal = not keys.get("angles_deg") and not RANGE_KEYS & set(options.geometry)
    if from_header:
        keys["angles_deg"] = (angles * (sign or 1) + 0.0).tolist()
        if sign < 0:
            log.info("Reversed the sign of the header's angles, which count toward -x.")
    elif sign < 0 and not options.reverse_angles and (mirrored or is_nominal):
        keys["angles_deg"] = (angles[::-1] if is_nominal else 0.0 - angles).tolist()
        log.info("The source moves the other way than the angles say, so they are reversed.")
