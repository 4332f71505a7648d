"""The breast's thickness and the support's height, from the user, the header or the views."""

import logging
from typing import Any

from dbt_lightning._warnings import warn
from dbt_lightning.correction.parallax import center_height_mm, estimate_thickness_mm
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.io.formats.contents import Contents, Mammogram
from dbt_lightning.io.interpretation.levels import Views
from dbt_lightning.io.interpretation.scan_geometry import data_geometry
from dbt_lightning.io.options import ScanOptions

log = logging.getLogger(__name__)

_LARGEST_GAP_MM = 25.0
_BREASTS_MM = (10.0, 150.0)
_AGREES_MM = 3.0


def thickness_and_depth(
    contents: Contents, views: Views, keys: dict[str, Any], options: ScanOptions
) -> tuple[float | None, float | None]:
    """The breast's thickness, and the depth for a volume that goes by thickness. A missing gap is added to `keys`."""
    thickness, values = options.thickness_mm or contents.thickness_mm, views.line_integrals
    scanner = Scanner(**keys)
    geometry = data_geometry(scanner, values.shape, None, options.reverse_angles)
    is_compressed = not geometry.is_ct and scanner.gap_mm is not None
    if thickness is not None:
        _question(thickness, is_compressed, given=bool(options.thickness_mm))
    if not is_compressed:
        return thickness, thickness
    if contents.mammogram and "gap_mm" not in keys:
        height, _ = center_height_mm(values, geometry, views.lit) or (None, None)
        gap = _gap_mm(contents.mammogram, None if height is None or thickness is None else height - thickness / 2)
        if gap is not None:
            keys["gap_mm"] = gap
            geometry = data_geometry(Scanner(**keys), values.shape, None, options.reverse_angles)
        elif thickness is not None:
            warn(
                f"The header does not give the support's height, so the volume runs from the detector to "
                f"{_LARGEST_GAP_MM:g} mm beyond the thickness, unmasked. "
                "Set geometry.gap_mm, or name the scanner with geometry=."
            )
            return None, thickness + _LARGEST_GAP_MM
    if thickness is None:
        thickness = estimate_thickness_mm(values, geometry, views.lit)
        if thickness is None:
            log.info(
                "The thickness is unknown and cannot be estimated safely, so the whole volume is open. "
                "Give thickness_mm=."
            )
        else:
            if scanner.volume_shape is not None and thickness > geometry.grid.size_mm[0] > 0.9 * thickness - 2:
                thickness = round(float(geometry.grid.size_mm[0]), 6)  # only the margin sticks out
            log.info(
                f"Thickness: {thickness:g} mm, estimated from the views with a margin. "
                "Give thickness_mm= if you know it."
            )
    return thickness, thickness


def _question(thickness: float, is_compressed: bool, *, given: bool) -> None:
    if not 0 < thickness < 1000:
        raise InputError(f"A thickness of {thickness:g} mm is impossible. Give the breast's with thickness_mm=.")
    if is_compressed and not _BREASTS_MM[0] <= thickness <= _BREASTS_MM[1]:
        doubt = f"A thickness of {thickness:g} mm is unlike a compressed breast's. Is it in another unit?"
        if not given and thickness > 2 * _BREASTS_MM[1]:
            raise InputError(f"{doubt} The file says so: give the right one with thickness_mm=.")
        warn(f"{doubt} thickness_mm= takes it in mm.")
    log.info(f"Thickness: {thickness:g} mm, {'as given' if given else 'from the file'}.")


def _gap_mm(header: Mammogram, seen: float | None) -> float | None:
    """The header's height that the views confirm; else theirs; else the header's likeliest."""
    gap, source = header.likely_gap_mm, "by the header"
    if seen is not None and (header.possible_gaps_mm or gap is None):
        if confirmed := [each for each in header.possible_gaps_mm if abs(each - seen) < _AGREES_MM]:
            gap, source = min(confirmed, key=lambda each: abs(each - seen)), "by the header and the views"
        elif -_AGREES_MM < seen < 2 * _LARGEST_GAP_MM:
            gap, source = float(max(round(seen), 0)), "estimated from the views"
    if gap is not None:
        log.info(f"The support is {gap:g} mm above the detector, {source} (geometry.gap_mm overrides).")
    return gap
