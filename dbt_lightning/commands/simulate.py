"""Scanning a random breast, or the user's own phantom."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from dbt_lightning import config, correction, simulation
from dbt_lightning._files import check_output, together
from dbt_lightning.commands.compress import compress
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.scanner import DEFAULT_GEOMETRY, built, whole_scanner
from dbt_lightning.commands.settings import (
    Choice,
    DetectorLike,
    GeometryLike,
    XRayLike,
    beam_of,
    check_scan_output,
    choice,
    detector_of,
    refuse,
)
from dbt_lightning.config import Folder
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.io import VolumeOptions, read_volume, write_scan
from dbt_lightning.io.imitation import Exam, check_exam, write_exam
from dbt_lightning.io.interpretation.angles import read_angles
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import CompressedBreast, Phantom, VoxelPhantom
from dbt_lightning.simulation.acquisition import DEFAULT_PHOTONS, expose, noise_stream
from dbt_lightning.simulation.breast import Recipe
from dbt_lightning.simulation.detection import check_photons, detect
from dbt_lightning.simulation.exposure_control import air_kerma_mgy, controlled_photons
from dbt_lightning.simulation.flaws import DICOM_KEYS, Flaws
from dbt_lightning.simulation.paddle import Pressed
from dbt_lightning.simulation.phantom import PortablePhantom
from dbt_lightning.simulation.units import OBLIQUE_DEG, Unit, unit_of

log = logging.getLogger(__name__)


@command(out="scan.h5")
def simulate(
    geometry: GeometryLike = DEFAULT_GEOMETRY,
    *,
    phantom: Phantom | str | Path | None = None,
    xray: XRayLike = "ideal",
    detector: DetectorLike | None = None,
    photons: float | Literal["auto"] | None = "auto",
    seed: int = 0,
    correct: bool = False,
    angles: str | Path | list[float] | None = None,
    angle_column: int | None = None,
    recipe: Recipe = "lobular",
    lesions: Literal["simple", "realistic", "held_out", "none"] = "simple",
    thickness_mm: float | None = None,
    compress_mm: float | None = None,
    add_structure: bool = False,
    view: Literal["cc", "mlo"] | None = None,
    laterality: Literal["L", "R"] | None = None,
    paddle_tilt_deg: float = 0.0,
    flaws: Flaws | Annotated[Keys, Flaws] | None = None,
    tissues: TissueTable | None = None,
    voxel_mm: list[float] | float | None = None,
    axes: str | None = None,
    labels: dict[int | float | str, str] | None = None,
    variable: str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
) -> Scan:
    """The scan of a breast as the detector records it, with its label and its tube.

    It scans a random breast or your own phantom. With a folder as `out`, it writes raw DICOM as a hologic_dimensions,
    ge_pristina, ge_senoclaire or siemens_inspiration does.

    Args:
        geometry: A `Geometry`, a name, a YAML file, or a mapping such as `{"name": "ge_gen2", "binning": 4}`. It has
            its full size unless it is binned.
        phantom: A file, what `compress` returns, or a `Phantom` that is already in place. Left out, `seed` draws a
            random breast.
        xray: An `XRay`, or a name, a file or a mapping, such as `{"name": "w_al", "kvp": 30}`. DICOM must name a
            tube, so there the scanner's own takes the ideal beam's place.
        detector: A `Detector`, a name such as "indirect" or "hologic", or a mapping. Left out, it is the ideal one, or
            the maker's for DICOM.
        photons: Per unbinned pixel in air. None gives no noise. "auto" is 16,000, or exposure control for DICOM.
        seed: Determines the breast and the noise.
        correct: Whether to take scatter and beam hardening out at once, as `reconstruct` otherwise does.
        angles: The views' angles in degrees, or a file that lists them.
        angle_column: Which column of that file holds them, counted from 1.
        recipe: The random breast's texture.
        lesions: "simple" keeps a random breast's ellipsoids. "realistic" draws masses, clusters and lines into any
            phantom, and lets its fat and gland vary. "held_out" does so with the generator that is kept for tests.
        thickness_mm: The random breast's. Left out, it is drawn.
        compress_mm: The thickness to which `compress` presses a phantom from MRI or breast CT. An uncompressed one is
            refused without it. 0 scans a round object as it is.
        add_structure: Whether that adds the fine structure that the phantom does not resolve.
        view: How the breast lies: "cc" unless it was compressed otherwise. In "mlo" a random breast has its pectoral
            muscle.
        laterality: Which breast it is, or which of two to compress: "L" unless it was compressed as the right one.
        paddle_tilt_deg: By how much the paddle falls toward the nipple. The thickness is that at the chest wall.
        flaws: Motion, dense objects, detector faults and header errors to add, such as `{"motion_mm": 1, "clips": 2}`.
        tissues: The attenuation values. By default as the geometry suggests.
        voxel_mm: The phantom's [dz,dy,dx], if its file does not say.
        axes: The phantom's stored order, such as zxy, if it is not zyx.
        labels: What the phantom's own labels stand for, as in `{0:air,5:fat}`.
        variable: The phantom's array, if a MATLAB, HDF5 or .npz file has several.
        out: A scan file (.h5) to write, or a folder for raw DICOM in the form of the geometry's maker. The scan that
            is returned is the truth, without the flaws of readings and header.
        overwrite: Whether to replace what exists.

    Examples:
        ```sh
        dbt simulate geometry=mammo890i geometry.binning=4 out=scan.h5
        dbt simulate geometry.binning=4 xray=w_al xray.kvp=30 out=scan.h5
        dbt simulate phantom=pc_1_crop.mhd photons=2000 detector=indirect out=scan.h5
        dbt simulate phantom=mri_labels.nii.gz compress_mm=50 view=mlo paddle_tilt_deg=3 out=scan.h5
        dbt simulate geometry=ge_pristina geometry.binning=4 view=mlo flaws.thickness_error_mm=-3 out=exam
        ```
    """
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}.")
    if thickness_mm is not None and not 10 <= thickness_mm <= 110:  # as far as the model of scatter was fitted
        raise InputError(f"thickness_mm must be from 10 to 110, not {thickness_mm}.")
    folder = out if out and (not out.suffix or out.is_dir()) and out.suffix not in (".h5", ".hdf5") else None
    check_output(folder, overwrite, folder=True) if folder else check_scan_output(out, overwrite)
    flaws = flaws if isinstance(flaws, Flaws) else config.build(Flaws, flaws or {}, "flaws")
    check_photons(None if photons == "auto" else photons)
    if phantom is not None:
        refuse("phantom= takes the random breast's place", recipe=recipe != "lobular", thickness_mm=thickness_mm)
    refuse("a random breast is compressed already, to thickness_mm", compress_mm=phantom is None and compress_mm)
    refuse("compress_mm is not given", add_structure=add_structure and not compress_mm)
    view, laterality = _positioning(phantom, view, laterality)
    refuse("angles= names no file", angle_column=not isinstance(angles, str | Path) and angle_column)
    if not isinstance(phantom, str | Path):
        refuse("there is no phantom file to read", voxel_mm=voxel_mm, axes=axes, labels=labels, variable=variable)
        refuse("the phantom is already made", tissues=phantom and tissues)
    scanner = whole_scanner(geometry, config_dir)
    if folder:
        refuse("DICOM holds what the detector read", correct=correct)
        unit = unit_of(scanner.name)
        scanner = _as_on_unit(scanner, unit, seed)
        xray, detector = _named(xray, unit.xray, "ideal"), _named(detector, unit.maker)
    else:
        unused = {f"flaws.{key}": getattr(flaws, key) != getattr(Flaws, key) for key in DICOM_KEYS}
        refuse("only DICOM has readings and a header, and out= names no folder", **unused)
    beam, detector = beam_of(xray, config_dir), detector_of(detector, config_dir)
    if angles is not None:
        refuse("this geometry lists per-view vectors", angles=bool(scanner.vectors))
        listed = angles if isinstance(angles, list) else read_angles(Path(angles), angle_column)
        scanner = replace(scanner, angles_deg=[float(angle) for angle in listed])
    if folder:
        check_exam(scanner, beam, flaws)
    field = built(scanner, geometry, thickness_mm)
    # The axilla is toward the head, which an oblique gantry turns to -x for a left breast.
    axilla = (view == "mlo") * (-1 if laterality == "L" else 1)
    if compress_mm and phantom is not None:
        refuse("a breast in CT is not compressed", compress_mm=field.is_ct)
        phantom = compress(
            phantom, compress_mm, view=view, laterality=laterality, paddle_tilt_deg=paddle_tilt_deg, seed=seed,
            add_structure=add_structure, voxel_mm=voxel_mm, axes=axes, labels=labels, variable=variable,
        )  # fmt: skip
        phantom.table, paddle_tilt_deg = tissues or "dbt", 0.0
    if phantom is None:
        breast: Phantom = simulation.random_breast(
            field, seed, recipe=recipe, table=tissues, thickness_mm=thickness_mm, axilla=axilla
        )
        thickness = f", {breast.thickness_mm:.1f} mm thick," if breast.thickness_mm else ""
        count = {"simple": len(breast.lesions), "none": "no"}.get(lesions, "realistic")
        log.info(f"A random breast{thickness} with {count} lesions (seed={seed}).")
    else:
        options = VolumeOptions(voxel_mm, axes, labels, variable)
        breast = placed_phantom(phantom, field, options, tissues, any_shape=compress_mm == 0)
    if folder and not breast.thickness_mm:
        raise InputError("A DICOM header states the breast's thickness. Set the phantom's thickness_mm.")
    field = built(scanner, geometry, breast.thickness_mm)
    whole = field.grid
    if breast is not phantom and isinstance(breast, PortablePhantom):
        # The rays meet all of it. The volume keeps its field, but must reach up to the paddle.
        whole = breast.covering(field)
        field = field if field.is_ct or whole == field.grid else field.with_grid(field.grid.crop(0, 0, whole.shape[0]))
    if lesions == "none":
        breast = breast.with_lesions(())
    elif lesions != "simple":
        generator = (simulation.LesionGenerator if lesions == "realistic" else simulation.HeldOutLesionGenerator)(
            (seed, 26)
        )
        breast = generator.with_findings(breast, field.grid).with_variation(seed=seed)
    log.info(f"Geometry {scanner.name}: {field}.")
    rng = np.random.default_rng((seed, 28))
    findings = sum(lesion.is_measurable for lesion in breast.lesions)
    breast, actual = flaws.with_objects(breast, field, rng), flaws.true_geometry(field, rng)
    if paddle_tilt_deg or flaws.spot_paddle_mm:
        breast = Pressed(breast, field, paddle_tilt_deg, flaws.spot_paddle_mm)
    scan = expose(breast, actual.with_grid(whole), detector, seed, beam)
    scan = scan if whole == field.grid else scan.on_grid_of(field)
    scan = replace(scan, lesions=scan.lesions[:findings])
    scan = replace(scan, paddle=breast.paddle) if breast.paddle else scan
    scan = flaws.with_creep(scan, breast, rng)
    usual = controlled_photons(scan) if folder else DEFAULT_PHOTONS
    photons = usual if photons == "auto" else photons
    scan = flaws.on_detector(replace(detect(scan, photons, detector, noise_stream(seed)), geometry=field), rng)
    if folder:
        scan = replace(scan, air_kerma_mgy=air_kerma_mgy(scan, photons or usual))
    if folder or (view, laterality) != ("cc", "L"):
        scan = replace(scan, positioning=Positioning(laterality, view.upper(), -axilla * OBLIQUE_DEG))
    if not beam.is_ideal:
        log.info(f"X-rays: {scan.xray}, {'with' if beam.scatter else 'without'} scatter.")
    scan = correction.correct(scan) if correct else scan
    if out:
        with together(overwrite):
            if folder:
                displayed = breast.displayed_thickness_mm if isinstance(breast, Pressed) else None
                write_exam(folder, Exam(scan, scanner, laterality, "MLO" if view == "mlo" else "CC", flaws, displayed))
            else:
                write_scan(out, scan)
        log.info(f"Wrote {out}.")
    return scan


def _as_on_unit(scanner: Scanner, unit: Unit, seed: int) -> Scanner:
    """With a real unit's sweep and distance, unless the user has changed them. Odd seeds sweep the other way."""
    preset = config.scanner(scanner.name)
    if np.array_equal(scanner.view_angles_deg(), preset.view_angles_deg()):
        sign = -1 if unit.sweeps_both_ways and seed % 2 else 1
        scanner = replace(scanner, angles_deg=[sign * angle for angle in unit.sweep_deg])
    if scanner.source_to_detector_mm == preset.source_to_detector_mm:
        scanner = replace(scanner, source_to_detector_mm=unit.source_to_detector_mm)
    return scanner


def _named(given: object, usual: object, unset: str | None = None) -> Choice:
    """The user's changes, to the config that they name or else to the usual one."""
    base, changes = choice(given)
    return Choice(usual if base in (None, unset) else base, changes)


def _positioning(
    phantom: object, view: Literal["cc", "mlo"] | None, laterality: Literal["L", "R"] | None
) -> tuple[Literal["cc", "mlo"], Literal["L", "R"]]:
    if not isinstance(phantom, CompressedBreast):
        return view or "cc", laterality or "L"
    own = phantom.view, phantom.source.laterality
    if (view or own[0], laterality or own[1]) != own:
        raise InputError(
            f"The phantom was compressed with view={own[0]} and laterality={own[1]}, and cannot be scanned as another. "
            "Give view and laterality to compress."
        )
    return own


def placed_phantom(
    given: Phantom | str | Path,
    geometry: Geometry,
    options: VolumeOptions,
    tissues: TissueTable | None,
    *,
    any_shape: bool = False,
) -> Phantom:
    if isinstance(given, CompressedBreast):
        return given.placed(geometry)
    if isinstance(given, VoxelPhantom) and not (given.thickness_mm or geometry.is_ct or any_shape):
        given.require_compressed()
    if isinstance(given, Phantom):
        return given
    if not isinstance(given, str | Path):
        raise InputError(f"phantom takes a path or a Phantom, not a {type(given).__name__}.")
    found = read_volume(given, options)
    found.table = tissues or ("ct" if geometry.is_ct else "dbt")
    phantom = found.placed(geometry, any_shape=any_shape)
    size = " x ".join(f"{side:.1f}" for side in phantom.grid.size_mm)
    where = "hangs on the axis" if geometry.is_ct else "rests on the support"
    log.info(
        f"The phantom measures {size} mm (z, y, x). It {where} against the chest wall, and is resampled to the grid."
    )
    return phantom


def warn_if_cut(phantom: Phantom, geometry: Geometry, name: str) -> None:
    if not isinstance(phantom, PortablePhantom):
        return
    excess = phantom.grid.size_mm - geometry.grid.size_mm
    axes = [axis for axis in range(3) if excess[axis] > 0.01 and geometry.volume_shape[axis] > 1]
    if cut := " and ".join(f"{excess[axis]:.1f} mm in {'zyx'[axis]}" for axis in axes):
        log.warning(
            f"{name} is larger than the volume by {cut}. What lies outside is left out. "
            "Check voxel_mm, or raise geometry.volume_shape."
        )
