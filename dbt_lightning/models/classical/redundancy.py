"""Which orbits FDK's formula covers, and how the views that measure the same line share it."""

import math

import numpy as np
import torch

from dbt_lightning.correction.field.detector_layout import joined, unrolled, upright
from dbt_lightning.correction.field.extrapolation import extrapolated, is_cut, profiles, shadow_radius_mm
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.orbit import Orbit
from dbt_lightning.scan import Scan

_UNSEEN_DEG = 3.0  # takes under 2% off a disc
_OFF_CIRCLE = 0.01  # of its radius
_PITCH_DEG = 5.0
_FADE = 0.2  # radians, beside a gap between views
_OVERLAP_PIXELS = 12  # past the axis, that an offset detector's weights need to be smooth


class NotCovered(InputError):
    """FDK would give wrong values on this scan."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Use an iterative method, such as model=sart.")


def check_path(geometry: Geometry) -> None:
    source, _, row_step, col_step = geometry.vectors_in_use().swapaxes(0, 1)
    orbit = Orbit(geometry)
    if geometry.parallel:
        off_circle = np.abs(source[:, 1] / np.linalg.norm(source, axis=1)).max()
    else:
        off_circle = max(np.ptp(source[:, 1]), np.ptp(orbit.radii_mm)) / orbit.radii_mm.mean()
    if off_circle > _OFF_CIRCLE:
        raise NotCovered(
            f"FDK needs views on one circle about the y axis, and these leave it by {off_circle:.0%} of its radius, "
            "as on a helix, an ellipse or a circle about another axis."
        )
    normal = np.cross(row_step, col_step)
    if (np.abs(normal[:, 1]) > math.sin(math.radians(_PITCH_DEG)) * np.linalg.norm(normal, axis=1)).any():
        raise NotCovered(f"FDK needs a detector within {_PITCH_DEG:g} degrees of parallel to the axis, which is y.")
    _check_arc(orbit, 0.0)


def _check_arc(orbit: Orbit, radius_mm: float) -> None:
    if orbit.unseen_deg(radius_mm) > _UNSEEN_DEG:
        covered = 360 - math.degrees(sum(width for _, width in orbit.gaps))
        needed = 180 + 2 * math.degrees(orbit.half_fan(radius_mm))
        raise NotCovered(
            f"FDK needs every line through the object, which takes at least {needed:.0f} degrees without a gap. "
            f"These views cover {covered:.0f} degrees{f', in {len(orbit.gaps)} arcs' * (len(orbit.gaps) > 1)}."
        )


def prepared(scan: Scan) -> Scan:
    """The scan with its rows in the orbit's plane, and with the columns that the weights and the filter need."""
    scan = _level(upright(scan))
    orbit, groups = Orbit(scan.geometry), profiles(scan)
    if orbit.reach_mm.min() < -0.5 * orbit.pixel_mm:
        raise NotCovered(
            f"FDK needs the detector to see the axis, and it misses it by {-orbit.reach_mm.min():.3g} mm. "
            "Check geometry.detector_offset_mm."
        )
    if orbit.gaps and orbit.short_side is not None and is_cut(groups, orbit.short_side):
        raise NotCovered(
            "FDK needs a whole turn where the object runs off an offset detector's short side, "
            f"and these views cover {scan.geometry.arc_deg:.0f} degrees."
        )
    _check_arc(orbit, shadow_radius_mm(groups, orbit))
    scan = extrapolated(scan, orbit, groups)
    return scan if orbit.gaps or orbit.short_side is None else _overlapping(scan)


def _level(scan: Scan) -> Scan:
    geometry = scan.geometry
    _, _, row_step, col_step = geometry.vectors_in_use().swapaxes(0, 1)
    rise_pixels = np.abs(col_step[:, 1]).max() / min(geometry.pixel_mm) * max(geometry.detector_shape) / 2
    if rise_pixels < 0.25:
        return scan
    level = unrolled(scan, np.cross(np.cross(row_step, col_step), (0, 1, 0)), inscribed=True)[0]
    if level.geometry.detector_shape[1] < geometry.detector_shape[1] / 2:
        raise NotCovered("FDK filters in the orbit's plane, and this detector is rolled too far out of it.")
    return level


def _overlapping(scan: Scan) -> Scan:
    """Where the short side ends close to the axis, its next few columns are interpolated from the opposite views."""
    orbit, data, cols = Orbit(scan.geometry), scan.projections, scan.geometry.detector_shape[1]
    short, long = np.sort(orbit.reach_mm) / orbit.pixel_mm
    count = math.floor(min(_OVERLAP_PIXELS, long - 2) - short)
    if count <= 0:
        return scan
    added = np.arange(count) + (cols if orbit.short_side else -count)
    col = np.interp(-orbit.across_mm(added), orbit.across_mm(np.arange(cols)).mean(0), np.arange(cols))
    order = np.argsort(orbit.angles % math.tau)
    ordered = orbit.angles[order] % math.tau
    turn = np.append(ordered, ordered[0] + math.tau)
    view = np.interp((orbit.opposite(added) - turn[0]) % math.tau + turn[0], turn, np.arange(len(turn)))
    by_row, strip = data.transpose(-3, -2), data.new_zeros(())
    for near_view in (np.floor(view), np.floor(view) + 1):
        for near_col in (np.floor(col), np.floor(col) + 1):
            weight = torch.from_numpy((1 - np.abs(view - near_view)) * (1 - np.abs(col - near_col))).to(data)
            index = order[near_view.astype(int) % len(order)], near_col.astype(int).clip(max=cols - 1)
            views_at, cols_at = (torch.from_numpy(i).to(data.device) for i in index)
            strip = strip + weight * by_row[..., views_at, cols_at]
    strip, nothing = strip.transpose(-3, -2), data[..., :0]
    return joined(scan, nothing, strip) if orbit.short_side else joined(scan, strip, nothing)


def shares(orbit: Orbit) -> np.ndarray:
    """(view, col): how much of its line's weight each ray has. A line's rays add up to 1.

    Weights fade out toward a gap between views, as Parker's (1982) do, or toward an offset detector's short side, as
    Wang's (2002) do.
    """
    cols = np.arange(orbit.geometry.detector_shape[1])
    if orbit.gaps:
        rises = [orbit.to_gap(angles) / _FADE for angles in (orbit.angles[:, None], orbit.opposite(cols))]
    elif orbit.short_side is not None:
        short, long = np.sort(orbit.reach_mm)
        inward = orbit.across_mm(cols) * (-1 if orbit.short_side else 1)
        width = max(min(2 * short, max(2 * _OVERLAP_PIXELS * orbit.pixel_mm, long - short)), 1e-9)
        rises = [(short + inward) / width, (short - inward) / width]
    else:
        return np.full((len(orbit.angles), len(cols)), 0.5)
    own, other = (np.sin(math.pi / 2 * rise.clip(0, 1)) ** 2 for rise in rises)
    return own / (own + other + 1e-30)


def mirrored_columns(orbit: Orbit) -> tuple[int, int]:
    """The columns to add on each side, so that a filtered row's tail reaches all that the long side sees."""
    if orbit.short_side is None:
        return 0, 0
    cols = orbit.geometry.detector_shape[1]
    beyond = np.arange(2 * cols) + cols if orbit.short_side else -1 - np.arange(2 * cols)
    count = int((np.abs(orbit.across_mm(beyond)).min(0) < orbit.reach_mm.max()).sum()) + 1
    return (0, count) if orbit.short_side else (count, 0)
