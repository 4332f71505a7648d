"""A scan's geometry, from three sources. Explicit keys win over a named scanner, and that wins over the header.

The exception is the angles: a scanner's evenly spaced ones are nominal, so those that the file lists replace them.
"""

import logging
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import torch

from dbt_lightning.correction.alignment.axis import opposite_mismatches
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Geometry, Grid, Scanner
from dbt_lightning.geometry.scanner import ScannerKeys, kept_views
from dbt_lightning.io.formats.contents import Contents, Stored, sizes
from dbt_lightning.io.interpretation.angles import read_angles
from dbt_lightning.io.interpretation.arc import scanner_of
from dbt_lightning.io.interpretation.layout import Order, padded_shape
from dbt_lightning.io.interpretation.levels import Views
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

RANGE_KEYS = frozenset({"views", "first_angle_deg", "last_angle_deg"})
_GRID_KEYS = frozenset({"volume_shape", "voxel_mm", "volume_center_mm"})
_NOT_OF_THE_ARC = _GRID_KEYS | {"name", "binning", "keep_views", "flip_rows", "flip_cols"}


def explicit_keys(options: ScanOptions) -> ScannerKeys:
    keys, known = options.geometry.copy(), {f.name for f in fields(Scanner)}
    if unknown := set(keys) - known:
        raise InputError(f"There is no key geometry.{min(unknown)}. {suggest(min(unknown), known)}")
    if options.angles is not None:
        listed = options.angles
        keys["angles_deg"] = (
            read_angles(Path(listed), options.angle_column) if isinstance(listed, Path | str) else list(listed)
        )
    return keys


def merged_keys(header: ScannerKeys, scanner: Scanner | None, explicit: ScannerKeys) -> ScannerKeys:
    keys = (scanner.as_keys() if scanner else header) | explicit
    if keys.get("vectors") and explicit.get("angles_deg") is not None:
        raise InputError("This geometry lists per-view vectors, which angles cannot change. Give one or the other.")
    if uses_header_angles(header, scanner, explicit):
        keys["angles_deg"] = header["angles_deg"]
    elif RANGE_KEYS & set(explicit) and explicit.get("angles_deg") is None:
        listed = (scanner and scanner.angles_deg) or (None if scanner else header.get("angles_deg"))
        if listed:
            keys |= ScannerKeys(views=len(listed), first_angle_deg=listed[0], last_angle_deg=listed[-1]) | explicit
        keys["angles_deg"] = None
    return keys


def are_angles_given(scanner: Scanner | None, explicit: ScannerKeys) -> bool:
    listed = explicit.get("angles_deg") is not None or (scanner and (scanner.angles_deg or scanner.vectors))
    return bool(listed or RANGE_KEYS & set(explicit))


def uses_header_angles(header: ScannerKeys, scanner: Scanner | None, explicit: ScannerKeys) -> bool:
    return "angles_deg" in header and not are_angles_given(scanner, explicit)


def require_keys(contents: Contents, stored: Stored, keys: ScannerKeys) -> None:
    """Refuse to go on with defaults for what no two scanners share."""
    missing = {
        "geometry.source_to_detector_mm=": "source_to_detector_mm" not in keys and keys.get("beam") != "parallel",
        "geometry.pixel_mm=[dy,dx]": not keys.get("pixel_mm"),
        "angles=FILE": keys.get("angles_deg") is None and not {"first_angle_deg", "last_angle_deg"} <= set(keys),
    }
    needed = [key for key, absent in missing.items() if absent and not (keys.get("vectors") and "pixel" not in key)]
    if needed:
        volume = " If it is a reconstructed volume, give the projections instead." if contents.kind != "DICOM" else ""
        raise InputError(
            f"{contents.path} ({sizes(stored.shape)}) does not hold its whole geometry. Name a scanner with "
            f"geometry=NAME or geometry=FILE.yaml, or give {' and '.join(needed)}.{volume}"
        )


def allowed_shapes(scanner: Scanner) -> list[tuple[int, ...]]:
    """The data may be as the scanner writes it, or have its views chosen or its pixels binned already."""
    whole = scanner.build_unreduced()
    views = (whole.views, len(kept_views(scanner.keep_views, whole.views)))
    detectors = (whole.detector_shape, whole.binned(scanner.binning).detector_shape)
    return list(dict.fromkeys((count, *detector) for detector in detectors for count in views))


def mismatch(contents: Contents, stored: Stored, scanner: Scanner, order: Order | None, angles_from: str) -> InputError:
    """Why the array does not fit the geometry."""
    shape, whole = padded_shape(stored), scanner.build_unreduced()
    start = f"{contents.path} holds {sizes(stored.shape)} values"
    binnings = [whole.binned(factor) for factor in dict.fromkeys((scanner.binning, *range(1, 33)))]
    if any(
        shape == geometry.volume_shape or (shape[1:] == geometry.volume_shape[1:] != geometry.detector_shape)
        for geometry in binnings
    ):
        return InputError(
            f"{start}, the shape of a reconstructed volume in this geometry. Give the projections instead."
        )
    orders = [order] if order else [(0, 1, 2), (0, 2, 1), (2, 0, 1), (2, 1, 0), (1, 0, 2), (1, 2, 0)]
    for geometry in binnings:
        for views, *detector in ([shape[axis] for axis in each] for each in orders):
            if tuple(detector) != geometry.detector_shape:
                continue
            if views == whole.views:
                return InputError(
                    f"{start}, which fits the geometry once binned. Add geometry.binning={geometry.binning}."
                )
            return InputError(
                f"{contents.path} holds {views} view{'s' * (views != 1)}, but {angles_from} has {whole.views}. "
                "Check that "
                "the scan is complete (for a file a view, give their folder), or list one angle for each view "
                "with angles=FILE."
            )
    return InputError(
        f"{start}{' in the order that axes= gives' if order else ''}, but the geometry has (view, row, col) = "
        f"{whole.projection_shape}. Check geometry=, or set geometry.detector_shape=[rows,cols] and angles=FILE."
    )


def data_geometry(scanner: Scanner, shape: tuple[int, ...], thickness_mm: float | None, reverse: bool) -> Geometry:
    """The geometry of data with one of the `allowed_shapes`."""
    geometry = scanner.build_unreduced(thickness_mm)
    if shape[0] != geometry.views:
        geometry = geometry.select_views(kept_views(scanner.keep_views, geometry.views))
    if reverse:
        geometry = geometry.select_views(slice(None, None, -1))
    return geometry if shape[1:] == geometry.detector_shape else geometry.binned(scanner.binning)


def offset_to_axis(views: Views, keys: ScannerKeys, columns: list[float], options: ScanOptions) -> tuple[float, float]:
    """The detector's offset that puts the axis on one of these columns: the one at which opposite views agree best,
    or the one nearest the middle where no view has an opposite."""
    values, scanner = views.line_integrals, Scanner(**keys)
    geometry = data_geometry(scanner, values.shape, None, options.reverse_angles)
    scan = Scan(torch.from_numpy(values), geometry, valid=None if views.lit is None else torch.from_numpy(views.lit))
    middle = (values.shape[2] - 1) / 2
    shifts = middle - np.array(sorted(columns, key=lambda column: round(abs(column - middle), 3)))
    shift = float(shifts[opposite_mismatches(scan, shifts).argmin()])
    offset_mm = shift * geometry.pixel_mm[1] * (-1 if scanner.flip_cols else 1)
    log.info(
        f"By the header the axis lies on column {middle - shift:g}, so the detector's offset is {offset_mm:.4g} mm."
    )
    return 0.0, offset_mm


def reduced(scan: Scan, keep_views: list[int] | int | None, binning: int) -> Scan:
    """`binning` counts from the scanner's own pixels, so data that is binned that far stays as it is."""
    if keep_views is not None:
        scan = scan.select_views(kept_views(keep_views, scan.geometry.views))
    done = scan.geometry.binning
    if binning in (1, done):
        return scan
    if binning < 1 or binning % done:
        raise InputError(
            f"geometry.binning={binning} must be a positive multiple of {done}, the binning that the scan has already."
        )
    return scan.binned(binning // done)


def _with_arc(scan: Scan, keys: ScannerKeys, path: Path) -> Scan:
    old, scanner = scan.geometry, scanner_of(scan.geometry)
    if scanner is None or keys.keys() & {"half_cone", "detector_shape", "vectors"}:
        key = "angles=" if "angles_deg" in keys else f"geometry.{min(set(keys) - _NOT_OF_THE_ARC)}"
        raise InputError(
            f"{path} holds per-view vectors, which {key} cannot change. Add geometry=NAME to replace them."
        )
    if "detector_offset_mm" in keys:
        keys["detector_offset_mm"] = tuple(np.add(scanner.detector_offset_mm, keys["detector_offset_mm"]))
    z, y, x = old.volume_center_mm
    center = (z if (gap_mm := keys.get("gap_mm")) is None else gap_mm + old.grid.size_mm[0] / 2), y, x
    # The grid and the flips are changed afterwards, as they are for any vectors.
    keys |= ScannerKeys(volume_shape=old.volume_shape, voxel_mm=old.voxel_mm, volume_center_mm=center)
    keys |= ScannerKeys(flip_rows=scanner.flip_rows, flip_cols=scanner.flip_cols)
    new = Scanner(**merged_keys({}, scanner, keys)).build_unreduced()
    if new.views != old.views:
        raise InputError(f"{path} holds {old.views} views, but {new.views} angles were given. List one for each view.")
    return replace(scan, geometry=replace(new, binning=old.binning))


def adjusted(scan: Scan, keys: ScannerKeys, reverse: bool, path: Path) -> Scan:
    """A scan with per-view vectors of its own, after the explicit keys. Flips and shifts count from what it holds."""
    if set(keys) - _NOT_OF_THE_ARC:
        scan = _with_arc(scan, keys.copy(), path)
    vectors = scan.geometry.vectors[:: -1 if reverse else 1].copy()
    vectors[:, 2:] *= np.where([keys.get("flip_rows", False), keys.get("flip_cols", False)], -1, 1)[:, None]
    scan = replace(scan, geometry=replace(scan.geometry, vectors=vectors))
    if any(keys.get(key) for key in _GRID_KEYS):
        old = scan.geometry.with_voxels(Grid((1, 1, 1), keys.get("voxel_mm") or scan.geometry.voxel_mm).voxel_mm).grid
        grid = Grid(keys.get("volume_shape") or old.shape, old.voxel_mm, old.center_mm)
        anchored = (not scan.geometry.is_ct, not scan.geometry.is_2d, False)
        center = keys.get("volume_center_mm") or np.where(anchored, old.low_mm + grid.size_mm / 2, old.center_mm)
        scan = scan.on_grid_of(scan.geometry.with_grid(Grid(grid.shape, grid.voxel_mm, center)).checked())
    return reduced(scan, keys.get("keep_views"), keys.get("binning", 1))
