"""Reading a scan from any format: choose the array, find its axes and geometry, and take the logarithm."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Final

import numpy as np
import torch

from dbt_lightning._warnings import collecting, warn
from dbt_lightning.correction.counts.conversion import require_finite
from dbt_lightning.correction.exposure.readings import resting
from dbt_lightning.correction.faults.detector_faults import without_faulty_pixels
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats import geometry_files, nikon
from dbt_lightning.io.formats.contents import Contents, Stored, check_claim, sizes
from dbt_lightning.io.formats.detect import format_of, open_path
from dbt_lightning.io.formats.dicom_scan import MAKERS
from dbt_lightning.io.formats.hologic import with_header
from dbt_lightning.io.formats.matlab import helsinki_scanner
from dbt_lightning.io.formats.scan_file import is_scan_file, read_scan_file
from dbt_lightning.io.interpretation import layout, mammography, padding, scan_geometry
from dbt_lightning.io.interpretation.angles import in_degrees
from dbt_lightning.io.interpretation.exposure import with_exposure
from dbt_lightning.io.interpretation.levels import calibrate
from dbt_lightning.io.interpretation.tube import with_tube
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

_FOR_RAW_DATA = ("flat", "dark", "log_scale", "header", "gantry_deg", "axes", "variable", "raw_shape")
_CLINICAL_PRESETS = ("hologic_dimensions", "siemens_inspiration", "ge_senoclaire", "ge_gen2", "mammo890i")
_OVERRULED: Final = ("source_to_detector_mm", "pivot_mm", "pixel_mm")
_FIELD_MM = (1.0, 2000.0)
_INFER = ScanOptions()


def read_scan(path: Path | str, scanner: Scanner | None = None, options: ScanOptions = _INFER) -> Scan:
    """The scan in a file or a folder, as float32 line integrals, not yet corrected for its tube.

    It logs what it inferred. `scanner` is needed only where the file does not hold its geometry, and replaces the
    one that it holds.
    """
    with collecting() as warnings:
        return replace(_read(Path(path), scanner, options), warnings=tuple(warnings))


def _read(path: Path, scanner: Scanner | None, options: ScanOptions) -> Scan:
    contents = open_path(path, options)
    if contents.is_volume:
        raise InputError(f"{path} is a reconstructed volume, not a scan. Give the projections that it was made from.")
    if is_scan_file(contents):
        scan = read_scan_file(contents)
        log.info(f"Read {path} (a scan file{', with a label' * (scan.label is not None)}).")
        return revised(scan, scanner, options, contents.path)
    if options.variable and "" in contents.arrays:
        raise InputError(f"variable= has no effect, since {path} holds a single array. Remove it.")
    if (
        options.raw_shape
        and "raw binary" not in contents.kind
        and not options.flat
        and not isinstance(options.dark, Path | str)
    ):
        raise InputError(f"raw_shape= has no effect, since {path} is {contents.kind}, with a header. Remove it.")

    if contents.is_for_display and options.quantity is None:
        raise InputError(
            f"{path} has 8 bits and a display's gamma curve, so its values are not proportional to the intensity. Use "
            "the detector's own images. If the values are linear in spite of that tag, give quantity=counts."
        )
    header = Path(given) if (given := options.header or contents.header_file) else None
    if header and not header.is_file():
        raise InputError(f"There is no file {header} for header=. Check the path: it starts at {Path.cwd()}.")
    if header and format_of(header) == "DICOM":
        contents, header = with_header(contents, header), None
    if contents.mammogram and contents.mammogram.maker == "VICTRE" and scanner is None:
        log.info(
            "The header is VICTRE's, so what it lacks is that of geometry=victre. That was tried only on imitations."
        )

    explicit = scan_geometry.explicit_keys(options)
    known = scan_geometry.allowed_shapes(replace(scanner, **explicit)) if scanner else []
    variable = layout.choose_variable(contents, options.variable, known)
    stored = contents.arrays[variable]
    check_claim(contents.path, stored.shape)
    if header:
        if scanner is not None:
            raise InputError(f"header={header} holds the whole geometry. Remove geometry=NAME, and keep single keys.")
        contents = replace(contents, mammogram=None, unread_geometry="", axis_columns=[])
        with contents.reading_geometry():
            contents.scanner = _foreign_geometry(header, contents, stored, options, explicit)
    else:
        _read_companions(contents, variable, scanner, explicit)
    if contents.unread_geometry and scanner is None:
        raise InputError(
            f"The geometry of {path} cannot be read, because {contents.unread_geometry}. Give a whole geometry in its "
            "place, as geometry=NAME or a file of per-view vectors."
        )
    keys = scan_geometry.merged_keys(contents.scanner, scanner, explicit)
    scan_geometry.require_keys(contents, stored, keys)
    from_header = scan_geometry.uses_header_angles(contents.scanner, scanner, explicit)
    order = _axis_order(
        contents, stored, keys, options, "its list of angles" if from_header or options.angles else "the geometry"
    )

    _question_sizes(contents, keys, scanner is None and "pixel_mm" not in explicit)
    values = stored.load().reshape(layout.padded_shape(stored))
    log.info(
        f"Read {variable + ' from ' if variable else ''}{path} ({contents.kind}): {sizes(layout.padded_shape(stored))} "
        f"values, with the axes {layout.describe(order)}."
    )
    values = np.require(values.transpose(order), np.float32, ["C", "W"])
    padded = None if stored.padding is None else padding.filled(values, stored.padding.transpose(order))
    require_finite(values, str(path))
    views, positioning = padding.left_out(calibrate(values, contents, variable, order, options), padded), None
    if contents.mammogram:
        nominal = (replace(scanner, **explicit) if scanner else Scanner(**keys)).view_angles_deg()
        if contents.sorted_by_angle and nominal[0] > nominal[-1]:  # take them in the scanner's direction
            views = mammography.reversed_views(views)
            (contents.scanner["angles_deg"] or []).reverse()  # `keys` shares this list, if it uses it
        views, positioning = mammography.orient(contents, views, order, keys, scanner, options, from_header)
    elif options.gantry_deg is not None:
        raise InputError(f"gantry_deg= has no effect, since {path} is not DICOM. Remove it.")
    if positioning or contents.has_implant:
        positioning = replace(positioning or Positioning(), has_implant=contents.has_implant)
    values, blank, valid = views.line_integrals, views.blank, views.lit
    if from_header:
        log.info("Took the views' angles from the file.")
    elif scanner and scanner.name in _CLINICAL_PRESETS and not scan_geometry.are_angles_given(scanner, explicit):
        warn(
            f"The file has no angles, so the evenly spaced ones of geometry={scanner.name} are assumed. A real unit's "
            "can differ by degrees, which shears and blurs the volume without any sign in the data. Give angles=FILE."
        )
    _report_overruled(contents, keys, explicit)

    thickness_mm = options.thickness_mm or contents.thickness_mm
    if contents.axis_columns and scanner is None and "detector_offset_mm" not in explicit:
        keys["detector_offset_mm"] = scan_geometry.offset_to_axis(views, keys, contents.axis_columns, options)
    scanner = Scanner(**keys)
    geometry = scan_geometry.data_geometry(scanner, values.shape, thickness_mm, options.reverse_angles)
    if contents.mammogram and (shift := contents.scanner.get("detector_offset_mm")) and not scanner.volume_center_mm:
        grid = geometry.grid  # it follows the field
        geometry = geometry.with_grid(Grid(grid.shape, grid.voxel_mm, np.add(grid.center_mm, (0, *shift))))
    counts = None if blank is None else float(blank.item()) if blank.size == 1 else torch.from_numpy(blank)
    chosen = geometry.views != scanner.build_unreduced().views
    scan = Scan(
        torch.from_numpy(values), geometry, counts, positioning=positioning, air_kerma_mgy=contents.air_kerma_mgy
    )
    scan = with_exposure(
        replace(scan, valid=None if valid is None else torch.from_numpy(valid)), views, contents, keys, options
    )
    # Binning would spread a faulty pixel over its good neighbours, so this cannot wait for the other corrections.
    scan = without_faulty_pixels(scan)
    return _told(scan_geometry.reduced(scan, None if chosen else scanner.keep_views, scanner.binning))


def _told(scan: Scan) -> Scan:
    """The scan on a volume that is as deep as its breast, or deeper. It logs its geometry and exposure."""
    grid = scan.geometry.grid
    if (
        not scan.geometry.is_ct
        and scan.thickness_mm is not None
        and scan.thickness_mm > grid.size_mm[0] + grid.voxel_mm[0]
    ):
        scan = scan.on_grid_of(resting(scan.geometry, grid.low_mm[0], float(scan.thickness_mm)))
    geometry = scan.geometry
    first, last = np.round(np.unwrap(geometry.angles_deg, period=360)[[0, -1]], 2) + 0.0
    along_y = geometry.arc_deg < 0.5 and np.ptp(geometry.source_mm[:, 1]) > 0
    travel = "the tube travels along y" if along_y else f"the views run from {first:g} to {last:g} degrees"
    log.info(f"Geometry: {geometry}; {travel}.")
    if scan.exposure:
        log.info("Exposure, with standard deviations:" + "".join(f"\n  {figure}" for figure in scan.exposure))
    return scan


def revised(scan: Scan, scanner: Scanner | None, options: ScanOptions, path: Path) -> Scan:
    """A scan that is whole already, after what the user says of it. `path` stands for it in messages."""
    idle = [key for key in _FOR_RAW_DATA if getattr(options, key) is not None]
    if idle or options.quantity not in (None, "line_integrals"):
        raise InputError(f"{path} holds line integrals already, as (view, row, col). Remove {[*idle, 'quantity'][0]}=.")
    is_changed = options.thickness_mm or options.blank or options.xray or scanner or "gap_mm" in options.geometry
    scan = replace(scan, exposure=()) if is_changed else scan  # the figures were estimated together
    return with_tube(_with_geometry(scan, scanner, options, path), options.xray)


def _with_geometry(scan: Scan, scanner: Scanner | None, options: ScanOptions, path: Path) -> Scan:
    explicit = scan_geometry.explicit_keys(options)
    blank = scan.blank_counts if options.blank is None else options.blank
    scan = replace(scan, blank_counts=blank)
    if options.thickness_mm:
        top = options.thickness_mm + scan.paddle.spot_depth_mm
        scan = replace(scan, thickness_mm=top, paddle=replace(scan.paddle, room_mm=0.0))
    if scanner is None:
        return _told(scan_geometry.adjusted(scan, explicit, options.reverse_angles, path))

    scanner = Scanner(**scan_geometry.merged_keys({}, scanner, explicit))
    shape, binning = scan.geometry.projection_shape, scanner.binning
    as_stored = replace(scanner, binning=scan.geometry.binning) if scan.geometry.binning > 1 else scanner
    if shape not in scan_geometry.allowed_shapes(as_stored):
        stored = Stored(path, "a scan", shape, np.dtype("float32"), scan.projections.numpy)
        raise scan_geometry.mismatch(Contents.single(stored), stored, scanner, None, "the geometry")
    thickness = None if scan.thickness_mm is None else float(scan.thickness_mm)
    geometry = scan_geometry.data_geometry(as_stored, shape, thickness, options.reverse_angles)
    if geometry != scan.geometry:
        log.info("The named geometry replaces the one in the file. Leave out geometry= to use the file's.")
    scan = replace(scan.on_grid_of(geometry), geometry=geometry)
    chosen = geometry.views != scanner.build_unreduced().views
    return _told(scan_geometry.reduced(scan, None if chosen else scanner.keep_views, binning))


def _foreign_geometry(
    path: Path, contents: Contents, stored: Stored, options: ScanOptions, explicit: ScannerKeys
) -> ScannerKeys:
    """The keys of `Scanner` from Nikon's settings, RTK's XML or ASTRA's vectors."""
    if format_of(path) == nikon.KIND:
        return nikon.Settings(path).scanner()
    is_rtk, shape = path.suffix.lower() == ".xml", layout.padded_shape(stored)
    views = geometry_files.read_rtk(path) if is_rtk else geometry_files.read_astra(path)
    if len(views) not in shape:
        raise InputError(f"{path} has {len(views)} views, but {contents.path} holds {sizes(shape)} values.")
    others = [axis for axis in range(3) if axis != shape.index(len(views))]
    row, col = others if options.axes is None else layout.parse_axes(options.axes, stored)[1:]
    if is_rtk:
        return geometry_files.rtk_scanner(views, contents, (shape[row], shape[col]), explicit.get("pixel_mm"))
    return geometry_files.astra_scanner(views, (shape[row], shape[col]), explicit.get("beam"))


def _read_companions(contents: Contents, variable: str, scanner: Scanner | None, explicit: ScannerKeys) -> None:
    """Add what the arrays beside the data say to what the header does."""
    if helsinki := helsinki_scanner(contents, variable):
        contents.scanner |= helsinki
        contents.quantity = "line_integrals"
    name = contents.named("angles_deg", "angles", "theta", "angles_rad", "rotation_angle", near=variable)
    wanted = scan_geometry.uses_header_angles({"angles_deg": None}, scanner, explicit)
    if name is not None and wanted and len(contents.arrays[name].long_axes) <= 1:
        angles = contents.arrays[name].load().ravel().astype(float)
        unit = "deg" if helsinki else (contents.arrays[name].unit or name).lower()
        contents.scanner["angles_deg"] = in_degrees(angles, unit, f"'{name}' of {contents.path}")
    is_view = contents.views_among_frames
    for keys in (contents.scanner, explicit):
        if is_view is not None and len(keys.get("angles_deg") or ()) == len(is_view):  # flats and darks have angles too
            keys["angles_deg"] = np.array(keys["angles_deg"])[is_view].tolist()
    contents.thickness_mm = contents.thickness_mm or contents.number("thickness_mm", near=variable)


def _axis_order(
    contents: Contents, stored: Stored, keys: ScannerKeys, options: ScanOptions, angles_from: str
) -> layout.Order:
    """Also completes `keys` with the sizes that only the data can give."""
    shape = layout.padded_shape(stored)
    if contents.kind == "DICOM" and shape[0] == 1:
        raise InputError(f"{contents.path} holds a single image. Give the folder that holds all the views.")
    given = None if options.axes is None else layout.parse_axes(options.axes, stored)
    if keys.get("detector_shape") is None:
        listed = keys.get("angles_deg") or next(iter((keys.get("vectors") or {}).values()), ())
        views = len(listed) or keys.get("views", shape[0])
        if given is None and not contents.images and shape[0] != views and views in shape:
            raise InputError(
                f"Nothing says which axes of the {sizes(stored.shape)} array in {contents.path} are the rows and the "
                "columns. Give axes=col,row,view or the like, or geometry.detector_shape=[rows,cols]."
            )
        given = given or (0, 1, 2)
        keys["detector_shape"] = (shape[given[1]], shape[given[2]])
        keys.setdefault("views", shape[given[0]])
    scanner = Scanner(**keys)
    shapes = scan_geometry.allowed_shapes(scanner)
    order = given or layout.fitting_order(contents, stored, shapes)
    if order is None or tuple(shape[axis] for axis in order) not in shapes:
        raise scan_geometry.mismatch(contents, stored, scanner, given if options.axes else None, angles_from)
    return order


def _question_sizes(contents: Contents, keys: ScannerKeys, from_header: bool) -> None:
    width = float(np.max(np.multiply(keys["detector_shape"], keys["pixel_mm"])))
    if not _FIELD_MM[0] <= width <= _FIELD_MM[1]:
        problem = (
            f"Pixels of {sizes(keys['pixel_mm'])} mm make the detector {width:.4g} mm wide. Are they in another unit? "
            "Give them in mm with geometry.pixel_mm=[dy,dx]."
        )
        if from_header:
            raise InputError(f"The header of {contents.path} cannot be right. {problem}")
        warn(problem)


def _report_overruled(contents: Contents, keys: ScannerKeys, explicit: ScannerKeys) -> None:
    usual = MAKERS[header.maker].scanner if (header := contents.mammogram) and header.maker in MAKERS else {}
    for key in _OVERRULED:
        said = contents.scanner[key] if key in contents.scanner and usual.get(key) != contents.scanner[key] else None
        scale = keys.get("binning", 1) if key == "pixel_mm" else 1
        if (
            said is not None
            and key not in explicit
            and not any(np.allclose(said, np.multiply(keys[key], s), rtol=0.01) for s in (1, scale))
        ):
            warn(
                f"The file has {key} = {said}, but the named geometry's {keys[key]} is used. "
                "Leave out geometry= to use the file's."
            )
