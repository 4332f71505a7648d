"""Where cases come from. Each is a pure function of its seeds, so workers, ranks and resumed runs agree on it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from dbt_lightning._resources import cache_folder, free_memory_bytes
from dbt_lightning.correction.field.splitting import SplitName
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.breast import Split, case_seed
from dbt_lightning.training.data.cache import DISK_LIMIT_GB, MemoryCache, on_disk, source_digest
from dbt_lightning.training.data.splits import counted_subjects, split_subjects

_LONGEST_BREAST_MM = 115.0
_SLICES = 256  # that a 2D geometry takes from each counted subject, so that they recur and can be cached


class Draw(NamedTuple):
    """All that settles one noiseless case."""

    subject: tuple[int, ...]
    """The phantom's seed. Where subjects are counted, its first number is the subject's."""
    variant: tuple[int, ...]
    """The seed of what differs among one subject's cases, such as the slice."""
    geometry: Geometry
    field: Geometry | None = None
    """The whole, if `geometry` is a band of it."""


@dataclass(eq=False, repr=False, kw_only=True)
class Source:
    """Subjects, their division among training, validation and test, and a cache. A subclass writes `measured`.

    Args:
        phantoms, folds, fold: a fixed number of subjects instead of endless ones, and k-fold cross-validation on them.
        split: in place of those, how many subjects to train, validate and test on.
        cache, cache_dir, cache_gb: keep what is costly to make on disk, up to a size.
    """

    geometry: Geometry
    val_cases: int = 4
    test_cases: int = 8
    phantoms: int | None = None
    folds: int | None = None
    fold: int = 0
    split: tuple[int, int, int] | None = None
    cache: bool = False
    cache_dir: Path | None = None
    cache_gb: float = DISK_LIMIT_GB

    def __post_init__(self) -> None:
        require_counts(val_cases=self.val_cases, test_cases=self.test_cases, phantoms=self.phantoms)
        if not self.cache_gb > 0:
            raise InputError(f"data.cache_gb must be above 0, not {self.cache_gb}. data.cache=false turns it off.")
        if self.split and (min(self.split) < 1 or self.folds is not None):
            raise InputError("data.split takes three counts of at least 1, and no data.folds beside it.")
        if self.folds is not None and self.phantoms is None:
            raise InputError("Cross-validation needs a fixed set of phantoms. Add data.phantoms=N.")
        self.counts: dict[Split, int] = {"val": self.val_cases, "test": self.test_cases}
        self.subjects = counted_subjects(*self.split) if self.split else None
        if self.phantoms and not self.split:
            self.subjects = split_subjects(self.phantoms, self.folds, self.fold, self.val_cases, self.test_cases)
        self.cache_dir = Path(self.cache_dir or cache_folder() / "cases") if self.cache else None
        self.levels: list[float | None] = [None]
        """The photons a pixel that samples take at random, and cases in turn."""
        self.split_by: SplitName | None = None
        """The loss that needs no label, if a model is trained by that alone."""
        self.memory = MemoryCache(min(free_memory_bytes() / 8, 0.6e9))

    @property
    def band_only(self) -> int | None:
        """The rows of a case, if volumes are so large that cases too are bands."""
        return None

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        """The scan that a model is given, with its label if it has one."""
        raise NotImplementedError

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Any:
        """A function that gives `measured` on a device, to which a source may leave some of the work."""
        return self.measured(draw, photons, rng, band).to

    def whole(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        """The whole breast in coarse voxels, to go with a band of this case."""
        return self.measured(draw, photons, rng).coarse_whole()

    def vary(self, rng: np.random.Generator) -> Geometry:
        """The geometry of one batch or case, such as a random choice of views."""
        return self.geometry

    def identity(self) -> tuple[Any, ...]:
        """All settings that a case depends on."""
        return type(self).__name__, self.geometry.to_dict(), self.levels, self.band_only

    def subject_seed(self, subject: int, seed: tuple[int, ...]) -> tuple[int, ...]:
        """`Draw.subject` for a counted subject."""
        return subject, 0, 4

    def training_draw(self, seed: tuple[int, ...], geometry: Geometry) -> Draw:
        if self.subjects is None:
            return Draw(seed, seed, geometry)
        subject = self.subject_seed(int(np.random.default_rng(seed).choice(self.subjects["train"])), seed)
        variant = (*subject, int(np.random.default_rng((*seed, 10)).integers(_SLICES))) if geometry.is_2d else subject
        return Draw(subject, variant, geometry)

    def case_draw(self, split: Split, index: int) -> Draw:
        seed = case_seed(split, index)
        counted = self.subjects and self.subjects[split]
        subject = self.subject_seed(counted[index % len(counted)], seed) if counted else seed
        geometry = self.vary(rng := np.random.default_rng((*seed, 1)))
        if self.band_only:
            return Draw(subject, seed, random_band(geometry, self.band_only, rng, 0.4).geometry, geometry)
        return Draw(subject, seed, geometry)

    def case_count(self, split: Split) -> int:
        if self.subjects is None:
            return self.counts[split]
        return max(len(self.subjects[split]), self.counts[split] if self.geometry.is_2d else 0)

    def case(self, split: Split, index: int) -> Scan:
        """A fixed validation or test case."""
        return self.fixed_scan(self.case_draw(split, index), self.levels[index % len(self.levels)])

    def fixed_scan(self, draw: Draw, photons: float | None) -> Scan:
        """`measured` with noise that the draw settles."""
        return self.measured(draw, photons, np.random.default_rng((*draw.variant, 2)))

    def subject_of(self, split: Split, index: int) -> str:
        return f"subject {self.case_draw(split, index).subject[0]}"

    def cases_key(self, cases: int) -> str:
        """Equal for two sources just when their first `cases` validation cases are."""
        subjects = [self.case_draw("val", index).subject for index in range(cases)]
        return hashlib.sha256(repr((self.identity(), subjects)).encode()).hexdigest()[:8]

    def stored(self, draw: Draw, what: object, make: Callable[[], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Tensors that are costly to make, from the disk cache if that is on."""
        if self.cache_dir is None:
            return make()
        key = (source_digest(self), self.identity(), draw.subject, draw.variant, draw.geometry.to_dict(), what)
        return on_disk(self.cache_dir, key, make, self.cache_gb)

    def remembered(self, draw: Draw, what: object, make: Callable[[], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """`stored`, and kept in memory too."""
        return self.memory.get((what, draw), partial(self.stored, draw, what, make))


def require_counts(**counts: int | None) -> None:
    for name, value in counts.items():
        if value is not None and value < 1:
            raise InputError(f"data.{name} must be at least 1, not {value}.")


def random_band(geometry: Geometry, rows: int, rng: np.random.Generator, reach: float = 0.7) -> Band:
    """A band of so many detector rows, within `reach` of the field, where the breasts are."""
    grid, available = geometry.grid, geometry.detector_shape[0]
    ends = [(grid.center_mm[0], grid.low_mm[1] + y, 0) for y in (0, reach * min(grid.size_mm[1], _LONGEST_BREAST_MM))]
    middle, rows = rng.uniform(*sorted(geometry.pixel_of(ends)[..., 0].mean(0))), min(rows, available)
    start = int(np.clip(round(middle - rows / 2), 0, available - rows))
    return Bands(geometry).of_rows(start, start + rows)
