"""Where cases come from. Each is a pure function of its seeds, so workers, ranks and resumed runs agree on it."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._resources import cache_folder
from dbt_lightning.correction.field.splitting import SplitName
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.io.digests import digest, release_digest
from dbt_lightning.models.ranges import Ranges
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.breast import Split, case_seed
from dbt_lightning.training.data.cache import DISK_LIMIT_GB, MemoryCache, on_disk
from dbt_lightning.training.data.splits import RecordedSplit, SubjectFolder, counted_subjects, split_subjects

log = logging.getLogger(__name__)

Seed = tuple[int, ...]
Deferred = Callable[[torch.device | str], Scan]
"""Gives a scan on a device, which may do some of the work."""

_LONGEST_BREAST_MM = 115.0
_VARIANTS = 256  # slices or compressions of each counted subject, so that they recur and can be cached


class Draw(NamedTuple):
    """All that settles one noiseless case."""

    subject: Seed
    """The phantom's seed. Where subjects are counted, its first number is the subject's, and in a folder its second
    says which of the subject's files."""
    variant: Seed
    """The seed of what differs among one subject's cases, such as the slice."""
    geometry: Geometry
    field: Geometry | None = None
    """The whole, if `geometry` is a band of it."""


@dataclass(eq=False, repr=False, kw_only=True)
class Source:
    """Subjects, their division among training, validation and test, and a cache. A subclass writes `measured`.

    A subclass is a dataclass. Its cases are cached under the content of its fields, apart from those with
    `compare=False`, which must not change what a `Draw` gives.

    Args:
        folder: the subjects, if they are files.
        phantoms, folds, fold: a fixed number of subjects instead of endless ones, and k-fold cross-validation on them.
        split: in place of those, how many subjects to train, validate and test on.
        band_rows: the sampler's, for a source that cuts its cases into bands itself.
        cache, cache_dir, cache_gb: keep what is costly to make on disk, up to a size.
    """

    geometry: Geometry
    folder: SubjectFolder | None = None
    val_cases: int = field(default=4, compare=False)
    test_cases: int = field(default=8, compare=False)
    phantoms: int | None = field(default=None, compare=False)
    folds: int | None = field(default=None, compare=False)
    fold: int = field(default=0, compare=False)
    split: tuple[int, int, int] | None = field(default=None, compare=False)
    band_rows: int | None = field(default=None, compare=False)
    cache: bool = field(default=False, compare=False)
    cache_dir: Path | None = field(default=None, compare=False)
    cache_gb: float = field(default=DISK_LIMIT_GB, compare=False)

    is_simulated: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.phantoms = len(self.folder.files) if self.folder else self.phantoms
        require_counts(val_cases=self.val_cases, test_cases=self.test_cases, phantoms=self.phantoms)
        if not self.cache_gb > 0:
            raise InputError(f"data.cache_gb must be above 0, not {self.cache_gb}. data.cache=false turns it off.")
        if self.split and (min(self.split) < 1 or self.folds is not None):
            raise InputError("data.split takes three counts of at least 1, and no data.folds beside it.")
        if self.folds is not None and self.phantoms is None:
            raise InputError("Cross-validation needs a fixed set of phantoms. Add data.phantoms=N.")
        self.subjects = counted_subjects(*self.split) if self.split else None
        if self.phantoms and not self.split:
            self._divide(self.phantoms, self.folder.order if self.folder else None)
        self.cache_dir = Path(self.cache_dir or cache_folder() / "cases") if self.cache else None
        self.memory = MemoryCache()
        self.levels: list[float | None] = [None]
        """The photons a pixel that samples take at random, and cases in turn."""
        self.split_by: SplitName | None = None
        """The loss that needs no label, if a model is trained by that alone."""
        self.unlabelled: list[Path] = []
        """The subjects that have a scan without a label."""

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        """The scan that a model is given, with its label if it has one."""
        raise NotImplementedError

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Deferred:
        """`measured`, for a training sample."""
        return self.measured(draw, photons, rng, band).to

    def whole(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        """The whole breast in coarse voxels, to go with a band of this case."""
        return self.measured(draw, photons, rng).coarse_whole()

    def vary(self, rng: np.random.Generator) -> Geometry:
        """The geometry of one batch or case, such as a random choice of views."""
        return self.geometry

    def train_without_labels(self, loss: SplitName) -> None:
        self.split_by = loss

    @property
    def holds_users_data(self) -> bool:
        return self.folder is not None or not self.is_simulated

    @property
    def shares_geometry(self) -> bool:
        """Whether every case has the geometry of its `Draw`. Otherwise a batch holds one scan."""
        return True

    @property
    def has_variants(self) -> bool:
        """Whether one subject gives many different volumes."""
        return False

    @property
    def band_only(self) -> int | None:
        """The rows of a case, if volumes are so large that cases too are bands."""
        return None

    @property
    def ranges(self) -> Ranges:
        """The attenuation, thickness, arc and dose of the training cases. Without them, training measures its own."""
        return {}

    def possible_rows(self, rows: int | None) -> int | None:
        """None if a batch cannot be cut into bands of so many rows."""
        is_possible = self.shares_geometry and Bands.possible(self.geometry)
        return rows if is_possible and (rows or 0) < self.geometry.detector_shape[0] else None

    def training_draw(self, seed: Seed, geometry: Geometry) -> Draw:
        if self.subjects is None:
            return Draw(seed, seed, geometry)
        subject = self._subject_seed(int(np.random.default_rng(seed).choice(self.subjects["train"])), seed)
        variant = *subject, int(np.random.default_rng((*seed, 10)).integers(_VARIANTS))
        return Draw(subject, variant if geometry.is_2d or self.has_variants else subject, geometry)

    def case_draw(self, split: Split, index: int) -> Draw:
        seed = case_seed(split, index)
        counted = self.subjects and self.subjects[split]
        subject = self._subject_seed(counted[index % len(counted)], seed) if counted else seed
        geometry = self.vary(rng := np.random.default_rng((*seed, 1)))
        if self.band_only:
            return Draw(subject, seed, random_band(geometry, self.band_only, rng, 0.4).geometry, geometry)
        return Draw(subject, seed, geometry)

    def _subject_seed(self, subject: int, seed: Seed) -> Seed:
        if self.folder is None:
            return subject, 0, 4
        return subject, int(np.random.default_rng((*seed, 9)).integers(len(self.folder.files[subject])))

    def is_tested(self, draw: Draw) -> bool:
        number = draw.subject[0]
        return number in self.subjects["test"] if self.subjects else draw.subject == case_seed("test", number)

    def case_count(self, split: Split) -> int:
        wanted = self.val_cases if split == "val" else self.test_cases
        if self.subjects is None:
            return wanted
        return max(len(self.subjects[split]), wanted if self.is_simulated and self.geometry.is_2d else 0)

    def case(self, split: Split, index: int) -> Scan:
        """A fixed validation or test case."""
        return self.fixed_scan(self.case_draw(split, index), self.levels[index % len(self.levels)])

    def fixed_scan(self, draw: Draw, photons: float | None) -> Scan:
        """`measured` with noise that the draw settles."""
        return self.measured(draw, photons, np.random.default_rng((*draw.variant, 2)))

    def subject_of(self, split: Split, index: int) -> str:
        return f"subject {self.case_draw(split, index).subject[0]}"

    @cached_property
    def key(self) -> str:
        """A digest of all that a case depends on, beside its draw."""
        settings = {each.name: getattr(self, each.name) for each in fields(self) if each.compare}
        return digest([release_digest(), type(self), settings])

    def cases_key(self, cases: int) -> str:
        """Equal for two sources just when their first `cases` validation cases are."""
        return digest([self.key, *(self.case_draw("val", index) for index in range(cases))])[:8]

    def stored(self, draw: Draw, what: Hashable, make: Callable[[], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Tensors that are costly to make, from the disk cache if that is on."""
        if self.cache_dir is None:
            return make()
        return on_disk(self.cache_dir, (self.key, draw, self.is_tested(draw), what), make, self.cache_gb)

    def remembered(self, draw: Draw, what: Hashable, make: Callable[[], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """`stored`, and kept in memory too."""
        return self.memory.get((what, draw), partial(self.stored, draw, what, make))

    def recorded_split(self) -> RecordedSplit:
        """What a checkpoint keeps, since a folder may change before its run is resumed."""
        return self.folder.recorded(self.subjects) if self.folder and self.subjects else {}

    def restore_split(self, recorded: RecordedSplit) -> None:
        """An empty record is from a release that split a folder's subjects by their positions."""
        if self.folder and recorded:
            self.subjects = self.folder.restored(recorded, admits_new=not self.split)
        elif self.folder and not self.split:
            self._divide(len(self.folder.files), None)
            log.warning(
                "This run's checkpoint does not record its split, so the subjects are split by their order, as when "
                "it began. If any were added or removed since, it may now test on some that it was trained on."
            )

    def _divide(self, count: int, order: list[int] | None) -> None:
        self.subjects = split_subjects(count, self.folds, self.fold, self.val_cases, self.test_cases, order)


def require_counts(**counts: int | None) -> None:
    for name, value in counts.items():
        if value is not None and value < 1:
            raise InputError(f"data.{name} must be at least 1, not {value}.")


def random_band(geometry: Geometry, rows: int, rng: np.random.Generator, reach: float = 0.7) -> Band:
    """A band within `reach` of the field, where the breasts are.

    It has so many detector rows where the sources lie in one plane of y, and otherwise as many more as their shadows
    of a voxel lie apart. It is widened further if it would still hold no voxel with all its rays.
    """
    grid, available, bands = geometry.grid, geometry.detector_shape[0], Bands(geometry)
    ends = [(grid.center_mm[0], grid.low_mm[1] + y, 0) for y in (0, reach * min(grid.size_mm[1], _LONGEST_BREAST_MM))]
    middle, rows = rng.uniform(*sorted(geometry.pixel_of(ends)[..., 0].mean(0))), rows + bands.spread_rows()
    while True:
        rows = min(rows, available)
        start = int(np.clip(round(middle - rows / 2), 0, available - rows))
        if (band := bands.of_rows(start, start + rows)).complete.any() or rows == available:
            return band
        rows *= 2
