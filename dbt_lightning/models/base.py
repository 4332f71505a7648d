"""The one signature that every reconstructor has."""

import inspect
import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from dbt_lightning.correction.field.completion import Padded, pad_and_inpaint
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import ranges
from dbt_lightning.models.names import name_of
from dbt_lightning.models.pipeline import Pipeline
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.projector.operators import untraced
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)


def require_positive(**settings: float) -> None:
    for name, value in settings.items():
        if not value > 0:
            raise InputError(f"model.{name} must be above 0, not {value}.")


_pad_and_inpaint = untraced(lambda scan, fill, pad: pad_and_inpaint(scan, inpaint_invalid=fill, pad_truncated=pad))


class Reconstructor(nn.Module):
    """`forward(scan, projector)` returns the volume (..., z, y, x) in 1/mm, for a scan with any leading dimensions.

    It may also return a mapping of tensors on the volume's grid, with the volume under "volume". A reconstructor is
    handed its projector and stores none, so its weights hold no geometry.
    """

    settings: dict[str, Any]
    """The arguments that it was made with, which is what a checkpoint keeps beside the weights."""

    training_hints: ClassVar[Mapping[str, Any]] = {}
    """What `dbt train` uses unless told otherwise: the names of a `geometry`, `data` and `loss` config, and `binning`,
    `max_steps`, `lr`, `batch_size`, `band_rows`, `patch`, `reuse` and `baselines`."""

    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """The settings that a comparison tunes on validation cases, each with the least and the most to try."""

    for_tuning: ClassVar[Mapping[str, Any]] = {}
    """Settings that a comparison gives it before tuning, such as a faster solver."""

    volumes_held = 8.0
    scans_held = 5.0
    """About how many float32 arrays of the volume's and of the projections' size it needs at once, without gradients.
    """

    trained_on: Geometry | None = None
    trained_ranges: Mapping[str, tuple[float, float]] = {}
    """The geometry, and the ranges of attenuation, thickness, arc and dose, that training or a checkpoint gave it."""

    needs_corrected_scans = True
    """False for a network that models a real beam itself."""

    skips_invalid_pixels = False
    """Whether it gives no weight to the pixels that `scan.valid` rules out. Otherwise it gets estimates for them."""

    fits_the_data = True
    """Whether it matches its volume's projections to the data, and so needs a volume that holds the whole object."""

    takes_any_voxels = False
    """Whether it suits every voxel size, so that a scan is never resampled to that of its training."""

    needs_whole_breast = False
    """Whether it must not be run in bands to save memory. A band that is measured has `scan.whole` for it."""

    trains_on_patches = False
    """Whether training gives it patches of its `training_volumes`, and not scans."""

    _said: frozenset[str] = frozenset()
    _positional: ClassVar[tuple[str, ...]] = ("scan", "projector")

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        model = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        given = signature.bind_partial(model, *arguments, **named)
        given.apply_defaults()
        settings: dict[str, Any] = {}
        for name, value in list(given.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is not inspect.Parameter.VAR_POSITIONAL:
                settings |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        object.__setattr__(model, "settings", settings)
        return model

    def forward(self, scan: Scan, projector: Projector) -> Any:
        raise NotImplementedError(f"{type(self).__name__} must define forward(scan, projector).")

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        """In eval mode a trained model warns of scans unlike its training, and runs at the voxel size that it knows."""
        return self._run(arguments, named, native=self.training or not (self.trained_on or self.trained_ranges))

    def native(self, *arguments: Any, **named: Any) -> Any:
        """The call on the scan's own voxels, and without warnings."""
        return self._run(arguments, named, native=True)

    def _run(self, arguments: tuple[Any, ...], named: dict[str, Any], native: bool) -> Any:
        others = dict(zip(self._positional, arguments, strict=False)) | named
        scan, projector = others.pop("scan", None), others.pop("projector", None)
        if not isinstance(scan, Scan) or projector is None or len(arguments) > len(self._positional):
            return super().__call__(*arguments, **named)  # a subclass has a signature of its own
        # A start, or any other argument, is on the scan's grid, so the scan is then not resampled.
        pipeline = Pipeline(self, scan, projector, None if native or others else self.trained_on)
        if not native:
            name, resampling = name_of(self), pipeline.resampling
            warnings = self.scan_warnings(scan, name)
            notes = [resampling.note(name, "model.native(scan, projector)")] if resampling else []
            for message in (message for message in warnings + notes if message not in self._said):  # once in a loop
                log.log(logging.WARNING if message in warnings else logging.INFO, message)
            self._said = frozenset(warnings + notes)
        maps = pipeline.run(**others)
        return maps if pipeline.returned_maps else maps["volume"]

    def pad_and_inpaint(self, scan: Scan) -> Padded:
        """One scan, with what this method needs where pixels measure nothing or the object leaves the volume."""
        return _pad_and_inpaint(scan, not self.skips_invalid_pixels, self.fits_the_data)

    def iterates(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Iterator[Tensor]:
        """The volumes on the way to the result, which is the last, for one scan."""
        yield from Pipeline(self, scan, projector).iterates(start)

    def forward_steps(self, scan: Scan, projector: Projector) -> Iterator[Tensor]:
        """`iterates` for a scan that is already prepared."""
        result = super().__call__(scan, projector)
        yield result["volume"] if isinstance(result, Mapping) else result

    def scan_warnings(self, scan: Scan, name: str) -> list[str]:
        """Why the networks in it may give a wrong picture of this scan. A classical method has none."""
        if next(self.parameters(), None) is None:
            return []
        parts = (part.trained_ranges for part in self.modules() if isinstance(part, Reconstructor))
        known = dict(self.trained_ranges or {}) or ranges.spanning(parts)
        found = [ranges.tube_warning(name, scan) if self.needs_corrected_scans else None]
        found += [warning for item in scan.singles() for warning in ranges.range_warnings(name, known, item)]
        return list(dict.fromkeys(filter(None, found)))

    def check(self, geometry: Geometry) -> None:
        """Raise `InputError` with the reason if this method makes no sense on such a geometry."""

    def has_absolute_scale(self, geometry: Geometry) -> bool:
        return True

    def needed_bytes(self, geometry: Geometry) -> float:
        """An estimate of the memory that it takes for a whole scan of this geometry."""
        return 4 * (self.volumes_held * geometry.grid.voxels + self.scans_held * math.prod(geometry.projection_shape))

    def before_training(self, inputs: Iterable[Any]) -> None:
        """A chance to fit constants to the inputs of the first few batches, which are made only if they are read."""

    def own_loss(self, inputs: Any, target: Tensor) -> Tensor | None:
        """A training loss that replaces `loss=`, for a model that does not learn from its result's error."""
        return None

    def training_state(self) -> Any:
        """Tensors and plain values, other than weights, that `own_loss` keeps from step to step."""

    def load_training_state(self, state: Any) -> None:
        """Take back a `training_state`, so that a resumed run goes on exactly."""

    def adapted(self, weights: dict[str, Tensor], settings: Mapping[str, Any]) -> dict[str, Tensor]:
        """The weights of a model of this class with other `settings`, fitted to this one as far as they can be."""
        return weights

    @property
    def is_learned(self) -> bool:
        return any(parameter.requires_grad for parameter in self.parameters())


class Iterative(Reconstructor):
    """A classical method that improves a volume step by step, from zero or from any start."""

    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {"iterations": (1, 1000)}
    _positional = ("scan", "projector", "start")

    def __init__(self, iterations: int) -> None:
        super().__init__()
        require_positive(iterations=iterations)
        self.iterations = iterations

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        """Yield the volume after each iteration, without end, for one scan. No yielded volume is changed later."""
        raise NotImplementedError

    def forward_steps(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Iterator[Tensor]:
        """The first `iterations` volumes, for one scan. The start is held to the thickness, and to 0 or more."""
        start = self.default_start(scan, projector) if start is None else start
        steps = self.iterate(scan, projector, start.clamp(min=0) * (scan.thickness_mask() > 0))
        del start
        for _ in counted(self.iterations):
            yield next(steps)

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        return scan.projections.new_zeros(scan.geometry.volume_shape)

    def forward(self, scan: Scan, projector: Projector, start: Tensor | None = None) -> Tensor:
        if scan.projections.ndim == 3:
            return deque(self.forward_steps(scan, projector, start), maxlen=1)[0]
        volumes = scan.projections.new_empty(*scan.projections.shape[:-3], *scan.geometry.volume_shape)
        for index, item in enumerate(scan.unbind()):
            volumes[index] = self.forward(item, projector, None if start is None else start[index])
        return volumes
