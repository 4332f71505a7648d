"""A reconstructor made ready to run on any scan: named, at a voxel size that suits it, and within a memory budget."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from dbt_lightning import _devices
from dbt_lightning._resources import GB, free_memory_bytes
from dbt_lightning._warnings import warn
from dbt_lightning.correction.alignment.geometry_checks import least_misfit
from dbt_lightning.correction.field.residual import Fit
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.grid import Interpolation
from dbt_lightning.models import banding
from dbt_lightning.models.base import Iterative, Reconstructor
from dbt_lightning.models.pipeline import Maps, Pipeline, as_maps
from dbt_lightning.models.progress import progress_bar
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

Watcher = Callable[[int, Tensor], object]
_THE_MODELS = cast(Geometry, ...)
_FAR = 2.0  # times the misfit of a good result, and of a quick reconstruction


class DeviceTooSmall(InputError):
    """The work fits the machine's memory, and not its GPU's."""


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
    projector: Callable[[Geometry], Projector] = Projector
    """The class of the operator through which it makes every projection."""
    must_fit: bool = False
    """Whether `check_fit` refuses a result that is far from the data. Otherwise the user chose it, and it warns."""

    def __post_init__(self) -> None:
        if self.trained_on is _THE_MODELS:
            object.__setattr__(self, "trained_on", self.model.trained_on)

    def has_absolute_scale(self, geometry: Geometry) -> bool:
        return self.gain != 1 or self.model.has_absolute_scale(geometry)

    def warnings(self, scan: Scan) -> list[str]:
        """Why its result for this scan, or that of its start, may be wrong."""
        return (self.start.warnings(scan) if self.start else []) + self.model.scan_warnings(scan, self.name)

    def check_fit(self, scan: Scan, fit: Fit) -> None:
        """Refuse, or warn of, a result whose projections miss the scan."""
        limit = fit.limit(hardened=not self.model.needs_corrected_scans)
        if not fit.misfit > limit:
            return
        missed = (
            f"The result of {self.name} does not explain the data: its projections miss them by {fit.misfit:.0%}, "
            f"beyond the noise of {fit.noise:.1%}."
        )
        is_far = self.must_fit and self.model.fits_the_data and fit.misfit > _FAR * limit
        if is_far and fit.misfit > _FAR * least_misfit(scan):
            fix = "Raise model.iterations" if isinstance(self.model, Iterative) else "Use model=mltr"
            raise InputError(f"{missed} Another volume fits them far better, so this one is not delivered. {fix}.")
        warn(
            f"{missed} Do not rely on its values. The geometry or the blank counts may be wrong (`dbt inspect` checks "
            "them), or the method may need more iterations, or not suit this scan."
        )

    def __call__(self, scan: Scan) -> Tensor:
        return self.run(scan)

    def timed(self, scan: Scan) -> tuple[Tensor, float]:
        """The volume, and the seconds that it took."""
        began = time.perf_counter()
        return self(scan), time.perf_counter() - began

    def run(self, scan: Scan, watch: Watcher | None = None, finer: Interpolation = "linear") -> Tensor:
        """`watch(iteration, volume)` sees an iterative model's every step. `finer` enlarges a coarse result."""
        return self.maps(self.prepare(scan), watch, finer)["volume"]

    @torch.no_grad()
    def prepare(self, scan: Scan) -> Pipeline:
        """Check the scan, warn of what is doubtful, and plan the work. What does not fit a GPU goes to the CPU."""
        scan = replace(scan, label=None)
        try:
            projector = self.projector(scan.geometry)
            pipeline = Pipeline(self.model, scan, projector, self.trained_on, self.plan, self.device)
        except DeviceTooSmall:
            self._say(f"The GPU has too little memory for {self.name} on this scan, so it runs on the CPU.")
            return replace(self, device="cpu").prepare(scan)
        for warning in self.warnings(scan) if self.warns else ():
            warn(warning)
        if pipeline.resampling:
            self._say(pipeline.resampling.note(self.name))
        if any(part.margins.any() for part in pipeline.parts):
            self._say(f"The object reaches outside the volume, so {self.name} works on a larger one, which is cropped.")
        if bands := pipeline.bands[0]:
            self._say(f"{self.name} works in {len(bands)} bands of detector rows, to stay within the memory budget.")
        return pipeline

    @torch.no_grad()
    def maps(self, pipeline: Pipeline, watch: Watcher | None = None, finer: Interpolation = "linear") -> Maps:
        """The volume and any other maps, for a scan that `prepare` was given."""
        start = None if self.start is None else replace(self.start, warns=False).run(pipeline.resampled, finer="area")
        model, was_training = self.model, self.model.training
        model.to(pipeline.device).eval()
        try:
            with progress_bar(self.name, sum(len(bands) or 1 for bands in pipeline.bands), self.show_progress) as done:
                if watch and isinstance(model, Iterative):
                    for iteration, volume in enumerate(pipeline.iterates(model.forward_steps, start), 1):
                        watch(iteration, volume)
                    maps = {"volume": volume}
                else:
                    maps = as_maps(pipeline.run(partial(nn.Module.__call__, model), start, finer, done))
        finally:
            model.train(was_training)
        if (self.gain, self.offset) != (1, 0):
            maps["volume"] = maps["volume"] * self.gain + self.offset * pipeline.scan.thickness_mask().cpu()
        return maps

    def needed_bytes(self, geometry: Geometry) -> float:
        return self.model.needed_bytes(geometry)

    def plan(self, geometry: Geometry) -> banding.Plan:
        """The fewest bands that fit the budget. Empty if the whole fits."""
        volumes, may_cut = 1 if self.start is None else 2, not self.model.needs_whole_breast
        within = partial(banding.plan, self.name, geometry, self.needed_bytes, volumes=volumes, may_cut=may_cut)
        budget, on_device = self.memory_bytes or 0.9 * free_memory_bytes(), 0.9 * _devices.free_bytes(self.device)
        plan = within(budget)
        try:
            return within(on_device) if on_device < budget else plan
        except InputError:
            raise DeviceTooSmall(
                f"{self.name} needs more memory for {geometry} than the GPU's budget of {on_device / GB:.2g} GB. It "
                "fits with device=cpu."
            ) from None

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.info(message)
