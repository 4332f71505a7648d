"""A reconstructor made ready to run on any scan: named, at a voxel size that suits it, and within a memory budget."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dbt_lightning import _devices
from dbt_lightning._resources import free_memory_bytes
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.geometry.grid import Interpolation
from dbt_lightning.models import banding
from dbt_lightning.models.base import Reconstructor
from dbt_lightning.models.progress import progress_bar
from dbt_lightning.models.resampling import Resampling
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

Watcher = Callable[[int, Tensor], object]
_THE_MODELS: Any = ...


@dataclass(frozen=True, eq=False)
class Method:
    """`method(scan)` is the volume on the scan's grid, without gradients, on the CPU."""

    name: str
    model: Reconstructor
    trained_on: Geometry | None = _THE_MODELS
    """The model runs on these voxels if they are over 1.5 times wider or narrower than a scan's. By default they are
    its own, and None runs it on the scan's."""
    start: "Method | None" = None
    """What an iterative model starts from."""
    gain: float = 1.0
    offset: float = 0.0
    """The fit that gives a model without an absolute scale one. The offset applies within the thickness mask."""
    note: str = ""
    memory_bytes: float | None = None
    """The budget beyond the scan itself. None is what the machine has free."""
    device: torch.device | str = "cpu"
    show_progress: bool = False
    warns: bool = True
    """Whether running it logs its `warnings`."""
    _said: set[str] = field(default_factory=set, repr=False)

    def __post_init__(self) -> None:
        if self.trained_on is _THE_MODELS:
            object.__setattr__(self, "trained_on", self.model.trained_on)

    def has_absolute_scale(self, geometry: Geometry) -> bool:
        return self.gain != 1 or self.model.has_absolute_scale(geometry)

    def warnings(self, scan: Scan) -> list[str]:
        """Why its result for this scan, or that of its start, may be wrong."""
        return (self.start.warnings(scan) if self.start else []) + self.model.scan_warnings(scan, self.name)

    def __call__(self, scan: Scan) -> Tensor:
        return self.run(scan)

    def timed(self, scan: Scan) -> tuple[Tensor, float]:
        """The volume, and the seconds that it took."""
        began = time.perf_counter()
        return self(scan), time.perf_counter() - began

    @torch.no_grad()
    def run(self, scan: Scan, watch: Watcher | None = None, finer: Interpolation = "linear") -> Tensor:
        """`watch(iteration, volume)` sees an iterative model's every step. `finer` enlarges a coarse result."""
        self.model.check(scan.geometry)
        for warning in self.warnings(scan) if self.warns else ():
            log.warning(warning)
        if resampling := self._resampling(scan.geometry):
            self._say(resampling.note(self.name))
        working = resampling.to_model(replace(scan, label=None))
        start = None if self.start is None else replace(self.start, warns=False).run(working, finer="area")
        was_training = self.model.training
        self.model.to(self.device).eval()
        try:
            volume = resampling.to_scan(self._of_whole_object(working, start, watch), scan, finer)
        finally:
            self.model.train(was_training)
        if (self.gain, self.offset) == (1, 0):
            return volume
        return volume * self.gain + self.offset * scan.thickness_mask().cpu()

    def working_geometry(self, geometry: Geometry) -> Geometry:
        """What the model runs on, for a scan of this geometry."""
        return self._resampling(geometry).geometry

    def _resampling(self, geometry: Geometry) -> Resampling:
        return Resampling(geometry, None if self.model.takes_any_voxels else self.trained_on)

    def needed_bytes(self, geometry: Geometry) -> float:
        return self.model.needed_bytes(geometry)

    def plan(self, geometry: Geometry) -> banding.Plan:
        """The fewest bands that fit the budget. Empty if the whole fits."""
        budget = min(self.memory_bytes or 0.9 * free_memory_bytes(), 0.9 * _devices.free_bytes(self.device))
        volumes = 1 if self.start is None else 2
        return banding.plan(self.name, geometry, self.needed_bytes, budget, volumes, not self.model.needs_whole_breast)

    def _of_whole_object(self, scan: Scan, start: Tensor | None, watch: Watcher | None) -> Tensor:
        """The model would complete the scan itself, but the budget and the bands must know of a wider volume."""
        if scan.projections.ndim > 3:
            return self._within_budget(scan, start, watch)
        whole = self.model.completed(scan)
        if whole.margins.any():
            self._say(f"The object reaches outside the volume, so {self.name} works on a larger one, which is cropped.")
        start = None if start is None else whole.widened(start)
        seen = watch and (lambda iteration, volume: watch(iteration, whole.restored(volume)))
        return whole.restored(self._within_budget(whole.scan, start, seen))

    def _within_budget(self, scan: Scan, start: Tensor | None, watch: Watcher | None) -> Tensor:
        def of_band(band: Band) -> Tensor:
            part = self._reconstruct(scan.select_band(band), None if start is None else start[..., band.voxels, :])
            finish_part()
            return part

        bands = self.plan(scan.geometry)
        if bands and watch:
            raise InputError("Following the iterations needs the whole volume in memory. Raise memory_gb, or bin more.")
        with progress_bar(self.name, len(bands) or 1, self.show_progress) as finish_part:
            if not bands:
                return self._reconstruct(scan, start, watch)
            self._say(f"{self.name} works in {len(bands)} bands of detector rows, to stay within the memory budget.")
            return banding.join(torch.zeros(*scan.projections.shape[:-3], *scan.geometry.volume_shape), bands, of_band)

    def _reconstruct(self, scan: Scan, start: Tensor | None, watch: Watcher | None = None) -> Tensor:
        scan = scan.to(torch.float32) if torch.device(self.device).type == "mps" else scan
        given: tuple[Any, ...] = (
            scan.to(self.device),
            Projector(scan.geometry),
            *([] if start is None else [start.to(self.device)]),
        )
        if watch is None:
            return self.model.native(*given).float().cpu()
        for iteration, volume in enumerate(self.model.iterates(*given), 1):
            watch(iteration, volume.cpu())
        return volume.cpu()

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.info(message)
