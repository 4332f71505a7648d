"""From scans to volumes."""

import logging
import math
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import torch

from dbt_lightning import _devices
from dbt_lightning._files import together
from dbt_lightning._resources import GB
from dbt_lightning._warnings import collecting, warn
from dbt_lightning.analysis.measures.metrics import interior_psnr_db, psnr_db
from dbt_lightning.analysis.report.convergence import Convergence
from dbt_lightning.config import Folder
from dbt_lightning.correction.geometry_checks import check_geometry
from dbt_lightning.correction.mending import mend
from dbt_lightning.correction.residual import fit_of
from dbt_lightning.errors import InputError, describe, is_expected
from dbt_lightning.io import write_volume
from dbt_lightning.models import FBP, Method
from dbt_lightning.models.base import Iterative
from dbt_lightning.scan import Scan
from dbt_lightning.workflows.methods import default_method, method_of, placed
from dbt_lightning.workflows.read_scan import READING_KEYS, Reader, sources
from dbt_lightning.workflows.results import Volume
from dbt_lightning.workflows.settings import checked, choice, detector_of, refuse
from dbt_lightning.workflows.volume_files import VolumeFiles, output_paths

log = logging.getLogger(__name__)


@checked
def reconstruct(
    scan: Any,
    model: Any = None,
    *,
    checkpoint: Any = None,
    init: Any = None,
    correct: bool = True,
    align: bool = True,
    detector: Any = None,
    native: bool = False,
    save_iterations: list[int] | None = None,
    memory_gb: float | None = None,
    device: str | torch.device | None = None,
    out: Path | None = None,
    pictures: bool = True,
    overwrite: bool = False,
    projector: Any = None,
    config_dir: Folder = None,
    **keys: Any,
) -> Any:
    """Correct a scan for its tube, and reconstruct it: `reconstruct(scan, "mltr", iterations=20)`.

    Args:
        scan: A `Scan`, a file or a folder; or a list or a pattern for several.
        model: A classical model's name, a checkpoint file, a run folder, "pretrained:NAME", a `Run`, a
            `Reconstructor` or a `Method`. Left out, the newest shipped model that suits the scan, or a classical one.
        checkpoint: A checkpoint, in place of `model`.
        init: A method, given as `model` is, from whose result an iterative model starts.
        correct: False leaves the data as measured, with their scatter, hardening, metal and detector faults.
        align: False keeps the geometry, also where motion or a misplaced axis is found.
        detector: The detector's blur and noise, for DBCN, where the scan does not record them.
        native: True runs a checkpoint on the scan's voxels, whatever it was trained on.
        save_iterations: Iterations to write beside `out`, with a plot of likelihood and error against all of them.
        memory_gb: The budget of the whole process. By default what is free.
        device: By default CUDA, where there is one.
        out: A volume file to write, with a preview; for several scans, a folder or a pattern with `{name}`.
        pictures: Whether a page of slices and a synthetic 2D mammogram are written beside `out` too.
        projector: Your own subclass of `Projector`, through which every projection is made.
        keys: The keys of `read_scan`, such as `geometry` and `xray`, and the model's own, such as `iterations`.

    Returns:
        A float32 CPU tensor (z, y, x) in 1/mm, whose `grid` is the scan's. Its `maps` has the model's other results,
        and `warnings` all that was doubtful. For several scans, a list of those or, with `out`, of the files written.
    """
    found = sources(scan)
    refuse("there is no out= to write them beside", save_iterations=out is None and save_iterations is not None)
    if memory_gb is not None and memory_gb <= 0:
        raise InputError(f"memory_gb must be above 0, not {memory_gb}.")
    reader = Reader(config_dir, **{key: value for key, value in keys.items() if key in READING_KEYS})
    detector_of(detector, config_dir)
    changes = choice(model).changes | {key: value for key, value in keys.items() if key not in READING_KEYS}

    @cache
    def method_for(default: str | None) -> Method:
        method = _method(default or choice(model).base, checkpoint, changes, config_dir)
        _check_iterations(method, init, save_iterations)
        if init is not None:
            method = replace(method, start=method_of(Path(init) if isinstance(init, str) else init, {}, config_dir))
        method = placed(method, native, device, projector, show_progress=True)
        _devices.announce(method.device)
        return method

    is_named = checkpoint is not None or choice(model).base is not None
    if is_named:
        method_for(None)  # so that a mistake is reported before any scan is read
    elif changes or init is not None or save_iterations is not None:
        raise InputError("Choose a method for those settings: model=mltr, say, or checkpoint= with a run folder.")

    def volume_of(source: Any, path: Path | None) -> Volume:
        files = VolumeFiles(path, source, save_iterations, init is not None, overwrite) if path else None
        read = reader(source)
        method = method_for(None if is_named else default_method(read.geometry))
        read = replace(read, detector=detector_of(detector, config_dir, read.detector))
        read, _ = mend(read, correct=correct, align=align)
        with collecting(read.warnings) as warnings, together(overwrite):
            return _run(_within_budget(method, memory_gb), read, files, pictures, warnings)

    paths = output_paths(found, out) if out else [None] * len(found)
    if len(found) == 1:
        volume = volume_of(found[0], paths[0])
        return [paths[0] or volume] if isinstance(scan, list | tuple) else volume
    results, failures = [], []
    for number, (source, path) in enumerate(zip(found, paths, strict=True), 1):
        name = source if isinstance(source, Path) else f"scan {number}"
        log.info(f"Scan {number} of {len(found)}: {name}")
        try:
            volume = volume_of(source, path)
        except Exception as error:
            if not is_expected(error):
                raise
            failures.append(f"  {name}: {describe(error)}")
            log.warning(f"Skipped. {describe(error)}")
            continue
        results.append(path or volume)
        del volume
    if failures:
        raise InputError("\n".join([f"{len(failures)} of {len(found)} scans failed:", *failures]))
    return results


def _method(given: Any, checkpoint: Any, changes: dict[str, Any], config_dir: Folder) -> Method:
    if checkpoint is None:
        return method_of(given, changes, config_dir)
    method = method_of(Path(checkpoint) if isinstance(checkpoint, str) else checkpoint, changes, config_dir)
    if given not in (None, method.name):
        raise InputError(
            f"Give model= or checkpoint=, not both: the checkpoint holds a {method.name}. "
            f"To start {given} from its result, write init= for checkpoint=."
        )
    return method


def _check_iterations(method: Method, init: Any, saved: list[int] | None) -> None:
    if isinstance(model := method.model, Iterative):
        if not all(1 <= number <= model.iterations for number in saved or ()):
            raise InputError(f"save_iterations must lie from 1 to model.iterations, which is {model.iterations}.")
    elif init is not None or saved is not None:
        raise InputError(
            f"init= and save_iterations= are for iterative methods, such as model=mltr, and {method.name} is not one."
        )


def _within_budget(method: Method, memory_gb: float | None) -> Method:
    """The user's budget is for the whole process, so what it already holds comes off it."""
    if memory_gb is None:
        return method
    left = memory_gb * GB - psutil.Process().memory_info().rss
    if left <= 0:
        raise InputError(
            f"PyTorch and the scan alone take {memory_gb - left / GB:.2g} GB, over memory_gb={memory_gb:g}. Raise it."
        )
    return replace(method, memory_bytes=left, start=method.start and replace(method.start, memory_bytes=left))


def _run(method: Method, scan: Scan, files: VolumeFiles | None, pictures: bool, warnings: list[str]) -> Volume:
    grid, is_single = scan.geometry.grid, scan.projections.ndim == 3
    if files and not is_single:
        raise InputError("A volume file holds one volume, and this scan is a batch. Give scan.unbind().")
    began, pipeline = time.perf_counter(), method.prepare(scan)
    for warning in check_geometry(scan) if is_single else ():
        warn(warning)

    def keep(iteration: int, volume: torch.Tensor) -> None:
        convergence.add(iteration, volume)
        if files and iteration in (files.iterations or ()):
            write_volume(files.iteration(iteration), volume, grid, scan.positioning)

    convergence = Convergence(scan, pipeline.projector)
    follows = files and (files.iterations is not None or (files.has_curves and not pipeline.bands[0]))
    maps = method.maps(pipeline, keep if follows else None)
    volume = maps.pop("volume")
    del pipeline
    if not volume.sum().isfinite():
        raise InputError(
            f"{method.name} diverged: its result holds NaN. Check the model's settings and the scan's scale."
        )
    if files:
        files.write_volumes(volume, maps, grid, scan.positioning)
    log.info(f"{method.name} took {time.perf_counter() - began:.1f} s.")
    if is_single:
        _describe(method, scan, volume)
    if files:
        label = {"label": scan.label} if scan.label is not None and method.has_absolute_scale(scan.geometry) else {}
        files.write_pictures(label | {method.name: volume}, grid, convergence)
    if files and pictures:
        notes = [f"Warning: {warning}" for warning in warnings]
        title, absolute = f"{files.volume.name}, by {method.name}", method.has_absolute_scale(scan.geometry)
        classical = _classical(method, scan) if method.model.is_learned and not scan.geometry.is_2d else None
        files.write_for_reading(title, volume, scan.geometry, absolute, notes, maps.get("uncertainty"), classical)
    if files:
        files.finish(warnings)
    return Volume.on(grid, volume, maps, warnings)


def _classical(method: Method, scan: Scan) -> torch.Tensor | None:
    """FBP, against which a reader can check what a network shows. None if it does not suit the scan or the memory."""
    try:
        return Method("fbp", FBP(), memory_bytes=method.memory_bytes, device=method.device)(scan)
    except InputError:
        return None


def _describe(method: Method, scan: Scan, volume: torch.Tensor) -> None:
    """Log how well the volume fits the data and the label."""
    if not method.has_absolute_scale(scan.geometry):
        log.info(
            f"On a limited arc {method.name} has no absolute scale: its values are not attenuation, "
            "and it has no residual."
        )
        return
    fit = fit_of(scan, volume, field_only=not method.model.fits_the_data, projector=method.projector(scan.geometry))
    if math.isnan(fit.residual):
        log.info("There is no residual: every ray also meets a part of the object that was not reconstructed.")
    else:
        log.info(f"Residual ‖Ax − b‖/‖b‖ = {100 * fit.residual:.2f}%.")
    if warning := fit.warning(method.name, hardened=not method.model.needs_corrected_scans):
        warn(warning)
    if scan.label is not None and scan.geometry.grid.voxels <= 2**25 and log.isEnabledFor(logging.INFO):
        whole, interior = psnr_db(volume, scan.label), interior_psnr_db(volume, scan.label, scan.geometry.grid)
        log.info(
            f"PSNR against the label: {whole:.2f} dB"
            + (f", and {interior:.2f} dB in the interior." if interior == interior else ".")
        )
