"""One scan on its way from its file to its volume and pictures."""

import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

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
from dbt_lightning.commands.settings import CheckpointLike, DetectorLike, MethodLike, ProjectorLike, choice, detector_of
from dbt_lightning.commands.volume_files import Target, VolumeFiles
from dbt_lightning.config import Folder, targets
from dbt_lightning.config.methods import is_shipped
from dbt_lightning.config.schema import Keys
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.correction.field.detector_layout import with_columns
from dbt_lightning.correction.field.residual import fit_of
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.provenance import Provenance
from dbt_lightning.models import FBP, Method
from dbt_lightning.models.base import Iterative
from dbt_lightning.scan import Scan
from dbt_lightning.studies.overlap import Stages, in_turn

log = logging.getLogger(__name__)

_FILTER_REACH_MM = 10.0
_NAME_ONE = "Choose a method for those settings: model=mltr, say, or checkpoint= with a run folder."


@dataclass(kw_only=True)
class MethodSettings:
    """Which method reconstructs, and where. Making one reports a mistake before any scan is read."""

    model: MethodLike | None
    checkpoint: CheckpointLike | None
    changes: Keys
    init: CheckpointLike | None
    native: bool
    device: _devices.Device | None
    projector: ProjectorLike | None
    config_dir: Folder
    _made: dict[str | None, Method] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.named() is None and (self.changes or self.init is not None):
            raise InputError(_NAME_ONE)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_made": {}}  # another machine chooses its own device

    def named(self) -> Method | None:
        """The user's choice. None leaves it to each scan."""
        return None if self.checkpoint is None and self.model is None else self._method(None)

    def for_scan(self, scan: Scan, *, is_corrected: bool) -> tuple[Method, str]:
        """With what a study's key calls it. A shipped model, used as it comes, must fit the data."""
        default = None if self.named() else default_method(scan)
        method, given = self._method(default), self.checkpoint or default or self.model
        if is_corrected and is_shipped(given) and not (self.changes or self.native or self.init or self.projector):
            method = replace(method, must_fit=True)
        if isinstance(given, str | Path) and self.init is None:
            return method, str(given)
        return method, " from ".join(each.name for each in (method, method.start) if each)

    def _method(self, default: str | None) -> Method:
        if default not in self._made:
            given = Path(self.checkpoint) if isinstance(self.checkpoint, str) else self.checkpoint
            method = method_of(default or self.model or "" if given is None else given, self.changes, self.config_dir)
            if given is not None and self.model not in (None, method.name):
                raise InputError(
                    f"Give model= or checkpoint=, not both: the checkpoint holds a {method.name}. "
                    f"To start {self.model} from its result, write init= for checkpoint=."
                )
            if self.init is not None:
                _check_iterations(method, [])
                start = Path(self.init) if isinstance(self.init, str) else self.init
                method = replace(method, start=method_of(start, {}, self.config_dir))
            self._made[default] = placed(method, self.native, self.device, self.projector, show_progress=True)
            _devices.announce(self._made[default].device)
        return self._made[default]


class Result(NamedTuple):
    volume: Volume
    residual: float
    """NaN for a method that has no absolute scale."""
    motion_mm: float | None
    thickness_mm: float | None


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """The settings of `reconstruct` that apply to every scan. Making one reports a mistake before any scan is read."""

    reader: Reader
    correct: bool
    align: bool
    detector: DetectorLike | None
    method: MethodSettings
    pictures: bool
    save_iterations: list[int] | None
    memory_gb: float | None

    def __post_init__(self) -> None:
        if self.memory_gb is not None and self.memory_gb <= 0:
            raise InputError(f"memory_gb must be above 0, not {self.memory_gb}.")
        detector_of(self.detector, self.method.config_dir)
        if self.save_iterations is not None:
            if (method := self.method.named()) is None:
                raise InputError(_NAME_ONE)
            _check_iterations(method, self.save_iterations)

    def inputs(self) -> dict[str, object]:
        """All that a volume's files depend on apart from its scan, for `digest`."""
        method, (base, changes) = self.method, choice(self.detector)
        return self.reader.inputs() | {
            "model": inputs_of(method.named()),
            "projector": method.projector and targets.projector_class(method.projector),
            "detector": [detector_of(self.detector, method.config_dir), base is None, changes],
            "correct": self.correct,
            "align": self.align,
            "native": method.native,
            "save_iterations": self.save_iterations,
        }

    def __call__(self, source: Source, target: Target | None = None, overwrite: bool = False) -> Volume:
        return in_turn(self.stages(source, target, overwrite)).volume

    def stages(self, source: Source, target: Target | None, overwrite: bool) -> Stages[Result]:
        settings, correct, align = self.method, self.correct, self.align
        has_start = settings.init is not None
        files = VolumeFiles(target, source, self.save_iterations, has_start, overwrite) if target else None
        scan = self.reader(source)
        yield
        scan = replace(scan, detector=detector_of(self.detector, settings.config_dir, scan.detector))
        named = settings.named()
        device = named.device if named else _devices.usable(settings.device or _devices.best_device())
        scan, alignment = mend(scan, correct=correct, align=align, device=device)
        method, label = settings.for_scan(scan, is_corrected=correct and align)
        scan = require_geometry(scan, align=align)
        with collecting(scan.warnings) as warnings, together(overwrite):
            budgeted = _within_budget(method, self.memory_gb)
            volume, residual = yield from _run(budgeted, scan, files, self.pictures, warnings)
            if files:
                files.finish(warnings, label)
        thickness_mm = None if scan.thickness_mm is None or scan.projections.ndim > 3 else float(scan.thickness_mm)
        return Result(volume, residual, alignment.motion_mm if align else None, thickness_mm)


def _check_iterations(method: Method, saved: list[int]) -> None:
    if isinstance(model := method.model, Iterative):
        if not all(1 <= number <= model.iterations for number in saved):
            raise InputError(f"save_iterations must lie from 1 to model.iterations, which is {model.iterations}.")
    else:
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
