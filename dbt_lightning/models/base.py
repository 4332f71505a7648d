"""The one signature that every reconstructor has."""

import inspect
import logging
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import ranges
from dbt_lightning.models.names import name_of
from dbt_lightning.models.needs import Needs
from dbt_lightning.models.pipeline import Pipeline, Result
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)


def require_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not value > 0:
            raise InputError(f"model.{name} must be above 0, not {value}.")


class Reconstructor(Needs, nn.Module):
    """`forward(scan, projector)` returns the volume (..., z, y, x) in 1/mm, for a scan with any leading dimensions.

    It may also return a mapping of tensors on the volume's grid, with the volume under "volume". A reconstructor is
    handed its projector and stores none, so its weights hold no geometry. It declares its `Needs` as attributes, and
    takes part in training through the optional protocols.
    """

    settings: dict[str, Any]
    """The arguments that it was made with, which is what a checkpoint keeps beside the weights."""

    training_hints: ClassVar[Mapping[str, object]] = {}
    """What `dbt train` uses unless told otherwise: the names of a `geometry`, `data` and `loss` config, and `binning`,
    `max_steps`, `lr`, `batch_size`, `band_rows`, `patch`, `reuse` and `baselines`."""

    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The settings that a comparison tunes on validation cases, each with the least and the most to try."""

    for_tuning: ClassVar[Mapping[str, bool | float]] = {}
    """Settings that a comparison gives it before tuning, such as a faster solver."""

    trained_on: Geometry | None = None
    trained_ranges: Mapping[str, tuple[float, float]] = {}
    """The geometry, and the ranges of attenuation, thickness, arc and dose, that training or a checkpoint gave it."""

    _said: frozenset[str] = frozenset()

    def __new__(cls, *arguments: object, **named: object) -> Self:
        model = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        given = signature.bind_partial(model, *arguments, **named)
        given.apply_defaults()
        settings: dict[str, object] = {}
        for name, value in list(given.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is not inspect.Parameter.VAR_POSITIONAL:
                settings |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        object.__setattr__(model, "settings", settings)
        return model

    def forward(self, scan: Scan, projector: Projector) -> Result:
        raise NotImplementedError(f"{type(self).__name__} must define forward(scan, projector).")

    def __call__(self, scan: Scan, projector: Projector, start: Tensor | None = None, **named: object) -> Any:
        """In eval mode a trained model warns of scans unlike its training, and runs at the voxel size that it knows."""
        if self.training or not (self.trained_on or self.trained_ranges):
            return self.native(scan, projector, start, **named)
        # A start, or any other argument, is on the scan's grid, so the scan is then not resampled.
        pipeline = Pipeline(self, scan, projector, self.trained_on if start is None and not named else None)
        warnings = self.scan_warnings(scan, name := name_of(self))
        notes = [pipeline.resampling.note(name, "model.native(scan, projector)")] if pipeline.resampling else []
        for message in (message for message in warnings + notes if message not in self._said):  # once in a loop
            log.log(logging.WARNING if message in warnings else logging.INFO, message)
        self._said = frozenset(warnings + notes)
        return pipeline.run(partial(nn.Module.__call__, self, **named), start)

    def native(self, scan: Scan, projector: Projector, start: Tensor | None = None, **named: object) -> Result:
        """The call on the scan's own voxels, and without warnings."""
        return Pipeline(self, scan, projector).run(partial(nn.Module.__call__, self, **named), start)

    def scan_warnings(self, scan: Scan, name: str) -> list[str]:
        """Why the networks in it may give a wrong picture of this scan. A classical method has none."""
        if next(self.parameters(), None) is None:
            return []
        parts = (part.trained_ranges for part in self.modules() if isinstance(part, Reconstructor))
        known = dict(self.trained_ranges or {}) or ranges.spanning(parts)
        found = [ranges.tube_warning(name, scan) if self.needs_corrected_scans else None]
        found += [warning for item in scan.singles() for warning in ranges.range_warnings(name, known, item)]
        return list(dict.fromkeys(filter(None, found)))

    def has_absolute_scale(self, geometry: Geometry) -> bool:
        """Whether its values are attenuation on this geometry."""
        return True

    @property
    def is_learned(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())


class Iterative(Reconstructor):
    """A classical method that improves a volume step by step, from zero or from any start."""

    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {"iterations": (1, 1000)}

    def __init__(self, iterations: int) -> None:
        super().__init__()
        require_positive(iterations=iterations)
        self.iterations = iterations

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        """Yield the volume after each iteration, without end, for one scan. No yielded volume is changed later."""
        raise NotImplementedError

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        return scan.projections.new_zeros(scan.geometry.volume_shape)

    def iterates(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Iterator[Tensor]:
        """The volumes on the way to the result, which is the last, for one scan."""
        yield from Pipeline(self, scan, projector).iterates(self.forward_steps, start)

    def forward_steps(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Iterator[Tensor]:
        """`iterates` for a scan that is already prepared. The start is held to the thickness, and to 0 or more."""
        start = self.default_start(scan, projector) if start is None else start
        steps = self.iterate(scan, projector, start.clamp(min=0) * (scan.thickness_mask() > 0))
        del start
        for _ in counted(self.iterations):
            yield next(steps)

    def forward(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Tensor:
        if scan.projections.ndim == 3:
            return deque(self.forward_steps(scan, projector, start), maxlen=1)[0]
        volumes = scan.projections.new_empty(*scan.projections.shape[:-3], *scan.geometry.volume_shape)
        for index, item in enumerate(scan.unbind()):
            volumes[index] = self.forward(item, projector, None if start is None else start[index])
        return volumes
