"""Scanning a random breast, or the user's own phantom."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dbt_lightning import config, correction, simulation
from dbt_lightning._files import together
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.io import VolumeOptions, read_volume, write_scan
from dbt_lightning.io.interpretation.angles import read_angles
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.acquisition import DEFAULT_PHOTONS
from dbt_lightning.simulation.breast import Recipe
from dbt_lightning.simulation.detection import check_photons
from dbt_lightning.simulation.flaws import Flaws
from dbt_lightning.workflows.scanner import DEFAULT_GEOMETRY, built, whole_scanner
from dbt_lightning.workflows.settings import beam_of, check_scan_output, checked, detector_of, refuse

log = logging.getLogger(__name__)


@checked
def simulate(
    geometry: Any = DEFAULT_GEOMETRY,
    *,
    phantom: Phantom | str | Path | None = None,
    xray: Any = "ideal",
    detector: Any = "ideal",
    photons: float | None = DEFAULT_PHOTONS,
    seed: int = 0,
    correct: bool = False,
    angles: str | Path | list[float] | None = None,
    angle_column: int | None = None,
    recipe: Recipe = "lobular",
    lesions: Literal["simple", "realistic", "held_out", "none"] = "simple",
    flaws: Any = None,
    tissues: TissueTable | None = None,
    voxel_mm: list[float] | float | None = None,
    axes: str | None = None,
    labels: dict[Any, str] | None = None,
    variable: str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
) -> Scan:
    """The scan of a breast as the detector records it, with its label and its tube.

    Args:
        geometry: A `Geometry`, a name, a YAML file, or a mapping such as `{"name": "ge_gen2", "binning": 4}`.
        phantom: A file, or a `Phantom` that is already in place. Left out, `seed` draws a random breast.
        xray: An `XRay`, or a name, a file or a mapping, such as `{"name": "w_al", "kvp": 30}`.
        detector: A `Detector`, a name such as "indirect" or "hologic", or a mapping.
        photons: Per unbinned pixel in air. None gives no noise.
        seed: Determines the breast and the noise.
        correct: Whether to take scatter and beam hardening out at once, as `reconstruct` otherwise does.
        angles: The views' angles in degrees, or a file that lists them, in `angle_column` if it has several.
        recipe: The random breast's texture: "lobular", "varied" or "swirled".
        lesions: "simple" keeps a random breast's ellipsoids. "realistic" draws masses, clusters and lines into any
            phantom, and lets its fat and gland vary. "held_out" does so with the generator that is kept for tests.
        flaws: Motion, metal, detector faults and geometry errors to add, such as `{"motion_mm": 1, "clips": 2}`.
        tissues: The attenuation values: "dbt", "dir_dbtnet_paper" or "ct". By default as the geometry suggests.
        voxel_mm: With `axes`, `labels` and `variable`, what a phantom file does not say of itself.
        out: A scan file (.h5) to write. One that exists needs `overwrite`.
    """
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}.")
    check_scan_output(out, overwrite)
    flaws = flaws if isinstance(flaws, Flaws) else config.build(Flaws, flaws or {}, "flaws")
    check_photons(photons)
    refuse("phantom= takes the random breast's place", recipe=phantom is not None and recipe != "lobular")
    refuse("angles= names no file", angle_column=not isinstance(angles, str | Path) and angle_column)
    if not isinstance(phantom, str | Path):
        refuse("there is no phantom file to read", voxel_mm=voxel_mm, axes=axes, labels=labels, variable=variable)
        refuse("the phantom is already made", tissues=phantom and tissues)
    beam, detector = beam_of(xray, config_dir), detector_of(detector, config_dir)
    scanner = whole_scanner(geometry, config_dir)
    if angles is not None:
        refuse("this geometry lists per-view vectors", angles=bool(scanner.vectors))
        listed = angles if isinstance(angles, list) else read_angles(Path(angles), angle_column)
        scanner = replace(scanner, angles_deg=[float(angle) for angle in listed])
    field = built(scanner, geometry)
    if phantom is None:
        breast: Phantom = simulation.random_breast(field, seed, recipe=recipe, table=tissues)
        thickness = f", {breast.thickness_mm:.1f} mm thick," if breast.thickness_mm else ""
        count = {"simple": len(breast.lesions), "none": "no"}.get(lesions, "realistic")
        log.info(f"A random breast{thickness} with {count} lesions (seed={seed}).")
    else:
        breast = placed_phantom(phantom, field, VolumeOptions(voxel_mm, axes, labels, variable), tissues)
    field = built(scanner, geometry, breast.thickness_mm)
    if isinstance(phantom, str | Path):
        warn_if_cut(breast, field, "The phantom")
    if lesions == "none":
        breast = breast.with_lesions(())
    elif lesions != "simple":
        generator = (simulation.LesionGenerator if lesions == "realistic" else simulation.HeldOutLesionGenerator)(
            (seed, 26)
        )
        breast = breast.with_lesions(generator.findings(breast, field.grid)).with_variation(seed=seed)
    log.info(f"Geometry {scanner.name}: {field}.")
    rng = np.random.default_rng((seed, 28))
    breast, actual = flaws.with_objects(breast, field, rng), flaws.true_geometry(field, rng)
    scan = simulation.simulate(breast, actual, photons, detector, seed, xray=beam)
    scan = flaws.on_detector(replace(scan, geometry=field), rng)
    if not beam.is_ideal:
        log.info(f"X-rays: {scan.xray}, {'with' if beam.scatter else 'without'} scatter.")
    scan = correction.correct(scan) if correct else scan
    if out:
        with together(overwrite):
            write_scan(out, scan)
        log.info(f"Wrote {out}.")
    return scan


def placed_phantom(given: Any, geometry: Geometry, options: VolumeOptions, tissues: TissueTable | None) -> Phantom:
    if isinstance(given, Phantom):
        return given
    if not isinstance(given, str | Path):
        raise InputError(f"phantom takes a path or a Phantom, not a {type(given).__name__}.")
    found = read_volume(given, options)
    found.table = tissues or ("ct" if geometry.is_ct else "dbt")
    phantom = found.placed(geometry)
    size = " x ".join(f"{side:.1f}" for side in phantom.grid.size_mm)
    where = "hangs on the axis" if geometry.is_ct else "rests on the support"
    log.info(
        f"The phantom measures {size} mm (z, y, x). It {where} against the chest wall, and is resampled to the grid."
    )
    return phantom


def warn_if_cut(phantom: Any, geometry: Geometry, name: str) -> None:
    excess = phantom.grid.size_mm - geometry.grid.size_mm
    axes = [axis for axis in range(3) if excess[axis] > 0.01 and geometry.volume_shape[axis] > 1]
    if cut := " and ".join(f"{excess[axis]:.1f} mm in {'zyx'[axis]}" for axis in axes):
        log.warning(
            f"{name} is larger than the volume by {cut}. What lies outside is left out. "
            "Check voxel_mm, or raise geometry.volume_shape."
        )
