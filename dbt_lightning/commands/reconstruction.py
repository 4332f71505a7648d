"""One scan on its way from its file to its volume and pictures."""

import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import torch

from dbt_lightning import _devices
from dbt_lightning._files import together
from dbt_lightning._resources import GB
from dbt_lightning._warnings import collecting
from dbt_lightning.analysis.measures.metrics import interior_psnr_db, psnr_db
from dbt_lightning.analysis.report.convergence import Convergence
from dbt_lightning.analysis.report.reading import around_tissue
from dbt_lightning.commands.methods import default_method, inputs_of, method_of, placed
from dbt_lightning.commands.read_scan import Reader, Source
from dbt_lightning.commands.results import Volume
from dbt_lightning.commands.settings import choice, detector_of
from dbt_lightning.commands.volume_files import VolumeFiles
from dbt_lightning.config import Folder, targets
from dbt_lightning.config.methods import is_shipped
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.correction.field.detector_layout import with_columns
from dbt_lightning.correction.field.residual import fit_of
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.identity import Identity, anonymous
from dbt_lightning.io.provenance import Provenance
from dbt_lightning.models import FBP, Method
from dbt_lightning.models.base import Iterative
from dbt_lightning.scan import Scan
from dbt_lightning.studies.overlap import Stages, in_turn

log = logging.getLogger(__name__)

_FILTER_REACH_MM = 10.0


@dataclass
class Reconstruction:
    """The settings of `reconstruct` that apply to every scan. Making one reports a mistake before any scan is read."""

    reader: Reader
    model: Any
    checkpoint: Any
    changes: dict[str, Any]
    init: Any
    correct: bool
    align: bool
    detector: Any
    native: bool
    save_iterations: list[int] | None
    memory_gb: float | None
    device: Any
    pictures: bool
    projector: Any
    config_dir: Folder
    _methods: dict[str | None, Method] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.memory_gb is not None and self.memory_gb <= 0:
            raise InputError(f"memory_gb must be above 0, not {self.memory_gb}.")
        detector_of(self.detector, self.config_dir)
        self.is_named = self.checkpoint is not None or self.model is not None
        if self.is_named:
            self.method(None)
        elif self.changes or self.init is not None or self.save_iterations is not None:
            raise InputError("Choose a method for those settings: model=mltr, say, or checkpoint= with a run folder.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_methods": {}}  # another machine chooses its own device

    def method(self, default: str | None) -> Method:
        if default not in self._methods:
            method = _method(default or self.model, self.checkpoint, self.changes, self.config_dir)
            _check_iterations(method, self.init, self.save_iterations)
            if self.init is not None:
                start = Path(self.init) if isinstance(self.init, str) else self.init
                method = replace(method, start=method_of(start, {}, self.config_dir))
            is_as_it_comes = self.correct and self.align and not (self.changes or self.native or self.init)
            if is_as_it_comes and not self.projector and is_shipped(self.checkpoint or default or self.model):
                method = replace(method, must_fit=True)
            self._methods[default] = placed(method, self.native, self.device, self.projector, show_progress=True)
            _devices.announce(self._methods[default].device)
        return self._methods[default]

    def inputs(self) -> dict[str, object]:
        """All that a volume's files depend on apart from its scan, for `digest`."""
        base, changes = choice(self.detector)
        return self.reader.inputs() | {
            "model": inputs_of(self.method(None) if self.is_named else None),
            "projector": self.projector and targets.projector_class(self.projector),
            "detector": [detector_of(self.detector, self.config_dir), base is None, changes],
            **{name: getattr(self, name) for name in ("correct", "align", "native", "save_iterations")},
        }

    def __call__(
        self, source: Source, path: Path | None, overwrite: bool, identity: Identity | None = None
    ) -> tuple[Volume, dict[str, Any]]:
        """The volume, with its residual, motion and thickness."""
        return in_turn(self.stages(source, path, overwrite, identity))

    def stages(
        self, source: Source, path: Path | None, overwrite: bool, identity: Identity | None
    ) -> Stages[tuple[Volume, dict[str, Any]]]:
        options = self.save_iterations, self.init is not None, overwrite, identity or anonymous()
        files = VolumeFiles(path, source, *options) if path else None
        scan = self.reader(source)
        yield
        scan = replace(scan, detector=detector_of(self.detector, self.config_dir, scan.detector))
        device = self.method(None).device if self.is_named else _devices.usable(self.device or _devices.best_device())
        scan, alignment = mend(scan, correct=self.correct, align=self.align, device=device)
        method = self.method(None if self.is_named else default_method(scan))
        scan = require_geometry(scan, align=self.align)
        if identity and identity.code and isinstance(source, Path):
            scan = replace(scan, warnings=tuple(text.replace(str(source), identity.code) for text in scan.warnings))
        with collecting(scan.warnings) as warnings, together(overwrite):
            budgeted = _within_budget(method, self.memory_gb)
            volume, residual = yield from _run(budgeted, scan, files, self.pictures, warnings)
        return volume, {
            "residual": residual,
            "motion_mm": alignment.motion_mm if self.align else None,
            "thickness_mm": scan.thickness_mm,
        }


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


def _run(
    method: Method, scan: Scan, files: VolumeFiles | None, pictures: bool, warnings: list[str]
) -> Stages[tuple[Volume, float]]:
    """The volume, and its relative residual."""
    grid, is_single = scan.geometry.grid, scan.projections.ndim == 3
    if files and not is_single:
        raise InputError("A volume file holds one volume, and this scan is a batch. Give scan.unbind().")
    absolute = method.has_absolute_scale(scan.geometry)
    provenance = Provenance.of(scan, method.name, absolute) if is_single else None
    began, pipeline = time.perf_counter(), method.prepare(scan)

    def keep(iteration: int, volume: torch.Tensor) -> None:
        convergence.add(iteration, volume)
        if files and provenance and iteration in (files.iterations or ()):
            files.write_iteration(iteration, volume, provenance)

    convergence = Convergence(scan, pipeline.projector)
    follows = files and (files.iterations is not None or (files.has_curves and not pipeline.bands[0]))
    maps = method.maps(pipeline, keep if follows else None)
    volume = maps.pop("volume")
    del pipeline
    if not volume.sum().isfinite():
        raise InputError(
            f"{method.name} diverged: its result holds NaN. Check the model's settings and the scan's scale."
        )
    log.info(f"{method.name} took {time.perf_counter() - began:.1f} s.")
    residual = _describe(method, scan, volume) if is_single else math.nan
    has_classical = files and pictures and method.model.is_learned and not scan.geometry.is_2d
    classical = _classical(method, scan, around_tissue(volume, grid)[1]) if has_classical else None
    yield
    if files and provenance:
        files.write_volumes(volume, maps, provenance)
        label = {"label": scan.label} if scan.label is not None and absolute else {}
        files.write_pictures(label | {method.name: volume}, grid, convergence)
        if pictures:
            notes = [f"Warning: {warning}" for warning in warnings]
            files.write_for_reading(method.name, volume, scan, absolute, notes, maps.get("uncertainty"), classical)
        files.finish(warnings)
    return Volume.on(grid, volume, maps, warnings, provenance), residual


def _classical(method: Method, scan: Scan, grid: Grid) -> torch.Tensor | None:
    """FBP, against which a reader can check what a network shows. None if it does not suit the scan or the memory."""
    scan = replace(scan, geometry=scan.geometry.with_grid(grid), label=None)
    if not scan.geometry.is_ct:
        rows, cols = scan.geometry.shadow(_FILTER_REACH_MM)
        scan = with_columns(scan.select_rows(rows.start, rows.stop), cols.start, cols.stop)
    try:
        return Method("fbp", FBP(), memory_bytes=method.memory_bytes, device=method.device)(scan)
    except InputError:
        return None


def _describe(method: Method, scan: Scan, volume: torch.Tensor) -> float:
    """Log how well the volume fits the data and the label, and return the relative residual."""
    if not method.has_absolute_scale(scan.geometry):
        log.info(
            f"On a limited arc {method.name} has no absolute scale: its values are not attenuation, "
            "and it has no residual."
        )
        return math.nan
    on_device = _devices.moved_if_it_fits(replace(scan, label=None), method.device, volume.nbytes)
    projector = method.projector(scan.geometry).to(on_device.projections.device)
    fit = fit_of(on_device, volume, field_only=not method.model.fits_the_data, projector=projector)
    if math.isnan(fit.residual):
        log.info("There is no residual: every ray also meets a part of the object that was not reconstructed.")
    else:
        log.info(f"Residual ‖Ax − b‖/‖b‖ = {100 * fit.residual:.2f}%.")
    method.check_fit(scan, fit)
    if scan.label is not None and scan.geometry.grid.voxels <= 2**25 and log.isEnabledFor(logging.INFO):
        whole, interior = psnr_db(volume, scan.label), interior_psnr_db(volume, scan.label, scan.geometry.grid)
        log.info(
            f"PSNR against the label: {whole:.2f} dB"
            + (f", and {interior:.2f} dB in the interior." if interior == interior else ".")
        )
    return fit.residual
