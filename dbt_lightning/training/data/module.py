"""The DataModule that all others build on."""

import copy
import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from dbt_lightning._resources import cache_folder, free_memory_bytes
from dbt_lightning.correction.simulated import Noiseless, exposed, whole_field
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.models.learned.slicewise import SliceWise
from dbt_lightning.models.ranges import Ranges, acquisition, anatomy, spanning
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.simulation import DEFAULT_PHOTONS, Phantom, case_seed, random_breast
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.simulation.breast import Recipe, Split, with_specks
from dbt_lightning.simulation.detection import check_photons, pixels_per_bin
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.training.data.batches import Batch, PendingBatch, cut_patch, stack_patches
from dbt_lightning.training.data.cache import DISK_LIMIT_GB, MemoryCache, on_disk, source_digest
from dbt_lightning.training.data.packing import packed, unpacked
from dbt_lightning.training.data.precision import suit_scans
from dbt_lightning.training.data.splits import counted_subjects, split_subjects
from dbt_lightning.training.data.stream import Stream, pool_entry
from dbt_lightning.training.data.workers import cores_per_rank
from dbt_lightning.xray import XRay

_WHOLE_VOXELS = 2**22  # with bands, a larger phantom is drawn only where the band needs it
_LONGEST_BREAST_MM = 115.0
_SLICES = 256  # that a 2D geometry takes from each counted subject, so that they recur and can be cached
_MANY_PIXELS = 2**17  # from here on, noise is worth drawing the fast way on a CPU too
_SURVEY_VOXELS = 40  # across
_SURVEYED: dict[str, Ranges] = {}  # for the later jobs of a sweep


class Draw(NamedTuple):
    """All that settles one noiseless case."""

    subject: tuple[int, ...]
    """The phantom's seed. Where subjects are counted, its first number is the subject's."""
    variant: tuple[int, ...]
    """The seed of what differs among one subject's cases, such as the slice."""
    geometry: Geometry
    field: Geometry | None = None
    """The whole, if `geometry` is a band of it."""


class SimulatedScans(LightningDataModule):
    """Streams scans of random phantoms with their labels. Override `phantom` and `vary` for your own objects and scans.

    Args:
        photons: per unbinned pixel in air. Each sample takes one of a list, and cases take them in turn.
        xray: the beam. A real one's scans are corrected, as a user's are.
        xray_errors: how wrong that correction's kVp, scatter, thickness and attenuation are. 1 is up to 1 kVp, 20%,
            2 mm and 5% either way.
        band_rows: train on bands of this many detector rows instead of whole volumes.
        patch, tissue_patches: for slice-wise models, the side of a patch (None for whole slices), and whether a patch
            must be over half tissue.
        thickness_slack_mm: a quarter of the training samples overstate their thickness by up to this much, as an
            estimated one does.
        thickness_error_mm: a third of them misreport it by up to this much either way, as a paddle's gauge does.
        specks_per_cm3: scatter this many more calcifications in each phantom, so that a model learns to keep them.
        reuse: how many samples are cut from one phantom, each with its own noise, band or patch.
        phantoms, folds, fold: a fixed number of phantoms instead of endless ones, and k-fold cross-validation on them.
        split: in place of those, how many phantoms to train, validate and test on.
        gland_percent: the least and the most gland in a breast, in place of its recipe's.
        calcifications: `test` leaves a breast's own out of training and validation.
        cache, cache_dir, cache_gb: keep noiseless cases on disk, up to a size.
        seed: of the training stream. Validation and test cases do not depend on it.
    """

    holds_users_data = False
    speck_radii_mm = (0.1, 0.3)
    range_samples = 24
    """How many phantoms `ranges` measures."""

    def __init__(
        self,
        geometry: Geometry,
        *,
        photons: float | list[float] | None = DEFAULT_PHOTONS,
        detector: Detector = Detector(),
        xray: XRay = XRay(),
        xray_errors: float = 1.0,
        recipe: Recipe = "lobular",
        tissues: TissueTable | None = None,
        batch_size: int = 2,
        band_rows: int | None = None,
        patch: int | None = None,
        tissue_patches: bool = True,
        thickness_slack_mm: float = 0.0,
        specks_per_cm3: float = 0.0,
        reuse: int = 12,
        val_cases: int = 4,
        test_cases: int = 8,
        phantoms: int | None = None,
        folds: int | None = None,
        fold: int = 0,
        cache: bool = False,
        cache_dir: Path | None = None,
        cache_gb: float = DISK_LIMIT_GB,
        num_workers: int | None = None,
        seed: int = 0,
        thickness_error_mm: float = 0.0,
        gland_percent: tuple[float, float] | None = None,
        calcifications: Literal["all", "test"] = "all",
        split: tuple[int, int, int] | None = None,
    ) -> None:
        super().__init__()
        counts = {"batch_size": batch_size, "reuse": reuse, "val_cases": val_cases, "test_cases": test_cases}
        for name, value in (counts | {"band_rows": band_rows, "patch": patch, "phantoms": phantoms}).items():
            if value is not None and value < 1:
                raise InputError(f"data.{name} must be at least 1, not {value}.")
        if min(seed, num_workers or 0, thickness_slack_mm, specks_per_cm3) < 0:
            raise InputError("seed, and data.num_workers, thickness_slack_mm and specks_per_cm3, must be 0 or more.")
        if not 0 <= thickness_error_mm <= 10:
            raise InputError(f"data.thickness_error_mm must be from 0 to 10, not {thickness_error_mm}.")
        if not 0 <= xray_errors <= 4:
            raise InputError(f"data.xray_errors must be from 0 to 4, not {xray_errors}.")
        if not cache_gb > 0:
            raise InputError(f"data.cache_gb must be above 0, not {cache_gb}. data.cache=false turns the cache off.")
        if gland_percent and not 0 < gland_percent[0] <= gland_percent[1] < 100:
            raise InputError(f"data.gland_percent must be two rising numbers from 0 to 100, not {list(gland_percent)}.")
        if split and (min(split) < 1 or folds is not None):
            raise InputError("data.split takes three counts of at least 1, and no data.folds beside it.")
        check_beam(xray, geometry)
        if folds is not None and phantoms is None:
            raise InputError("Cross-validation needs a fixed set of phantoms. Add data.phantoms=N.")
        self.levels: list[float | None] = [*(photons or [0])] if isinstance(photons, list | tuple) else [photons]
        for level in self.levels:
            check_photons(level)
        self.geometry, self.detector, self.recipe, self.tissues = geometry, detector, recipe, tissues
        self.batch_size, self.patch, self.tissue_patches, self.reuse = batch_size, patch, tissue_patches, reuse
        self.band_rows = (
            band_rows if Bands.possible(geometry) and (band_rows or 0) < geometry.detector_shape[0] else None
        )
        self.counts: dict[Split, int] = {"val": val_cases, "test": test_cases}
        self.subjects = None if phantoms is None else split_subjects(phantoms, folds, fold, val_cases, test_cases)
        self.subjects = counted_subjects(*split) if split else self.subjects
        self.gland_percent, self.calcifications = gland_percent, calcifications
        self.cache_dir = Path(cache_dir or cache_folder() / "cases") if cache else None
        self.cache_gb = cache_gb
        self.num_workers, self.seed, self.thickness_slack_mm = num_workers, seed, thickness_slack_mm
        self.specks_per_cm3, self.xray, self.xray_errors = specks_per_cm3, xray, xray_errors
        self.thickness_error_mm = thickness_error_mm
        self._memory = MemoryCache(min(free_memory_bytes() / 8, 0.6e9))

    def phantom(self, seed: tuple[int, ...]) -> Phantom:
        """The object for a seed. It must depend on nothing else."""
        return random_breast(
            self.geometry, seed, recipe=self.recipe, table=self.tissues, gland_percent=self.gland_percent
        )

    def phantom_of(self, draw: Draw) -> Phantom:
        """`phantom`, unless the object is to fit the geometry that was drawn."""
        return self.phantom(draw.subject)

    def vary(self, rng: np.random.Generator) -> Geometry:
        """The geometry of one batch or case, such as a random choice of views."""
        return self.geometry

    def given_geometry(self, geometry: Geometry) -> Geometry:
        """The part of it that the model gets to see."""
        return geometry

    def _placed(self, draw: Draw) -> tuple[Phantom, Geometry]:
        """A 2D geometry takes a random slice of a counted subject."""
        phantom, geometry = self.phantom_of(draw), draw.geometry
        if geometry.is_2d and self.subjects and phantom.extent_y_mm:
            low, high = phantom.extent_y_mm
            z, _, x = geometry.volume_center_mm
            y = low + (high - low) * np.random.default_rng(draw.variant).uniform(0.02, 0.85)
            geometry = geometry.with_grid(Grid(geometry.volume_shape, geometry.voxel_mm, (z, y, x)))
        if self.calcifications == "test" and not self._is_tested(draw.subject):
            phantom = phantom.with_lesions([lesion for lesion in phantom.lesions if lesion.kind == "mass"])
        if self.specks_per_cm3:
            rng = np.random.default_rng((*draw.variant, 3))
            phantom = with_specks(phantom, geometry, self.specks_per_cm3, self.speck_radii_mm, rng)
        return phantom, geometry

    def _is_tested(self, subject: tuple[int, ...]) -> bool:
        return subject[0] in self.subjects["test"] if self.subjects else subject == case_seed("test", subject[0])

    def clean(self, draw: Draw) -> Scan:
        """The labelled scan at one energy, before noise."""
        return replace(project_phantom(*self._placed(draw)), geometry=draw.geometry)

    def noiseless(self, draw: Draw, *, cached: bool = False) -> Noiseless:
        """`clean` under the beam, with the correction that it will get."""
        whole = whole_field(draw.geometry, None if self.xray.is_ideal else draw.field)
        geometries = [draw.geometry] if whole is draw.geometry else [draw.geometry, whole]

        def make() -> list[Scan]:
            if self.xray.is_ideal:
                return [replace(self.clean(draw), xray=self.xray)]
            exposure, scan = exposed(self.phantom_of(draw), self.clean(draw), self.xray, draw.variant, draw.field)
            return [scan, exposure.whole][: len(geometries)]

        if cached and self.cache_dir:
            scans = unpacked(self.stored(draw, "noiseless", lambda: packed(*make())), *geometries)
        else:
            scans = make()
        if self.xray.is_ideal:
            return Noiseless(scans[0])
        return Noiseless.told(scans[0], scans[-1], draw.variant, self.xray_errors)

    def _remembered(self, draw: Draw, band: Band | None) -> Noiseless:
        return self._memory.get(("noiseless", draw), partial(self.noiseless, draw, cached=True)).within(band)

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        """The scan that a model is given, with the label that it should give."""
        return self._remembered(draw, band).measured(photons, self.detector, rng)

    def identity(self) -> tuple[Any, ...]:
        """All settings that a case depends on."""
        return (
            type(self).__name__,
            self.geometry.to_dict(),
            self.levels,
            self.detector,
            self.recipe,
            self.tissues,
            self.specks_per_cm3,
            self.band_only,
            *(() if self.gland_percent is None else (tuple(self.gland_percent),)),
            *(() if self.calcifications == "all" else (self.subjects and self.subjects["test"],)),
            *(() if self.xray.is_ideal else (self.xray, self.xray_errors)),
        )

    @cached_property
    def ranges(self) -> Ranges:
        """The attenuation, thickness, arc and dose of the training stream, however little of it a run gets through."""
        is_ours = type(self).__module__.startswith("dbt_lightning.")  # a user's `identity` may leave settings out
        key = repr((self.identity(), self.subjects, self.range_samples))
        if not is_ours or key not in _SURVEYED:
            _SURVEYED[key] = spanning(found for index in range(self.range_samples) for found in self._survey(index))
        return _SURVEYED[key]

    def _survey(self, index: int) -> Iterator[dict[str, float]]:
        """What one phantom shows in a few coarse views."""
        geometry = self.vary(np.random.default_rng((index, 16))) if index else self.geometry
        given = self.given_geometry(geometry)
        yield from (acquisition(given, level and level * pixels_per_bin(given)) for level in self.levels)
        coarse = geometry.binned(math.ceil(geometry.volume_shape[2] / _SURVEY_VOXELS))
        upright = [int(np.abs(coarse.angles_deg).argmin())]
        coarse = coarse.select_views(slice(None, None, math.ceil(coarse.views / 4)) if coarse.is_ct else upright)
        phantom, placed = self._placed(self._training_draw((index, 0, 16), coarse))
        yield (found := anatomy(project_phantom(phantom.with_lesions(()), placed)))
        if geometry.is_2d and "thickness_mm" in found and not index:
            # A slice near the nipple may be half as thick as its breast, too rarely for so few samples to show.
            yield {"attenuation_per_mm": 0.55 * found["attenuation_per_mm"]}

    def cases_key(self, cases: int) -> str:
        """Equal for two DataModules just when their first `cases` validation cases are."""
        subjects = [self._case_draw("val", index).subject for index in range(cases)]
        return hashlib.sha256(repr((self.identity(), subjects)).encode()).hexdigest()[:8]

    @property
    def band_only(self) -> int | None:
        """The rows of a case, if volumes are so large that cases too are bands."""
        return self.band_rows if self.geometry.grid.voxels > _WHOLE_VOXELS else None

    def case_count(self, split: Split) -> int:
        if self.subjects is None:
            return self.counts[split]
        return max(len(self.subjects[split]), self.counts[split] if self.geometry.is_2d else 0)

    def _case_draw(self, split: Split, index: int) -> Draw:
        seed = case_seed(split, index)
        counted = self.subjects and self.subjects[split]
        subject = self.subject_seed(counted[index % len(counted)], seed) if counted else seed
        rng = np.random.default_rng((*seed, 1))
        geometry = self.vary(rng)
        if self.band_only:
            return Draw(subject, seed, self._band(geometry, rng, 0.4).geometry, geometry)
        return Draw(subject, seed, geometry)

    def case(self, split: Split, index: int) -> Scan:
        """A fixed validation or test case."""
        draw = self._case_draw(split, index)
        return self.fixed_scan(draw, self.levels[index % len(self.levels)])

    def fixed_scan(self, draw: Draw, photons: float | None) -> Scan:
        """`measured` with noise that the draw settles."""
        return self.measured(draw, photons, np.random.default_rng((*draw.variant, 2)))

    def subject_seed(self, subject: int, seed: tuple[int, ...]) -> tuple[int, ...]:
        """What `phantom` is given for a counted subject."""
        return subject, 0, 4

    def subject_of(self, split: Split, index: int) -> str:
        return f"subject {self._case_draw(split, index).subject[0]}"

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self.geometry)

    def _band(self, geometry: Geometry, rng: np.random.Generator, reach: float = 0.7) -> Band:
        """A random band within `reach` of the field, where the breasts are."""
        assert self.band_rows
        grid, rows = geometry.grid, geometry.detector_shape[0]
        ends = [
            (grid.center_mm[0], grid.low_mm[1] + y, 0) for y in (0, reach * min(grid.size_mm[1], _LONGEST_BREAST_MM))
        ]
        middle = rng.uniform(*sorted(geometry.pixel_of(ends)[..., 0].mean(0)))
        count = min(self.band_rows, rows)  # a geometry that was drawn may have fewer
        start = int(np.clip(round(middle - count / 2), 0, rows - count))
        return (self._bands if geometry == self.geometry else Bands(geometry)).of_rows(start, start + count)

    def batch(self, step: int, model: Any = None, rank: int = 0) -> Batch:
        """Rank r holds samples r * batch_size onward of a step, so that ranks together match one larger batch."""
        return self._batch(step, model, rank, pending=False)  # type: ignore[return-value]

    def _batch(self, step: int, model: Any, rank: int, pending: bool) -> Batch | PendingBatch:
        shared = np.random.default_rng((self.seed, step, 5))
        entry = pool_entry(step, self.reuse, shared)
        of_entry = np.random.default_rng((self.seed, *entry, 6))
        geometry, band = self.vary(of_entry), None
        if self.band_only:
            band = self._band(geometry, of_entry)
        elif self.band_rows and not isinstance(model, SliceWise):
            band = self._band(geometry, shared)
        samples: list[Any] = []
        for slot in range(rank * self.batch_size, (rank + 1) * self.batch_size):
            draw = self._training_draw((self.seed, *entry, slot, 7), geometry)
            draw = draw._replace(geometry=band.geometry, field=geometry) if band and self.band_only else draw
            rng = np.random.default_rng((self.seed, step, slot, 8))
            if isinstance(model, SliceWise):
                samples.append(
                    cut_patch(self.pair(draw, model), model.axis, model.slices, self.patch, self.tissue_patches, rng)
                )
            else:
                photons = self.levels[rng.integers(len(self.levels))]
                part = None if self.band_only else band
                scan: Scan | Noiseless
                if type(self).measured is SimulatedScans.measured and photons:
                    scan = self._remembered(draw, part)
                else:
                    scan, pending = self.measured(draw, photons, rng, part), False
                errors_mm = self.thickness_slack_mm, self.thickness_error_mm
                samples.append(partial(_sample, scan, photons, self.detector, *errors_mm, rng))
        if isinstance(model, SliceWise):
            return stack_patches(samples)
        batch = PendingBatch(samples, band.complete if band else None)
        return batch if pending else batch.to("cpu")

    def _training_draw(self, seed: tuple[int, ...], geometry: Geometry) -> Draw:
        if self.subjects is None:
            return Draw(seed, seed, geometry)
        subject = self.subject_seed(int(np.random.default_rng(seed).choice(self.subjects["train"])), seed)
        variant = (*subject, int(np.random.default_rng((*seed, 10)).integers(_SLICES))) if geometry.is_2d else subject
        return Draw(subject, variant, geometry)

    def pair(self, draw: Draw, model: SliceWise) -> tuple[Tensor, ...]:
        """A slice-wise model's classical input and its target, as volumes."""

        @torch.no_grad()
        def make() -> tuple[Tensor, ...]:
            scan = self.fixed_scan(draw, self.levels[np.random.default_rng(draw.variant).integers(len(self.levels))])
            assert scan.label is not None
            inputs = model.prepare(scan, Projector(scan.geometry))
            target = model.target(scan.label, inputs, scan.geometry)
            if self.band_only:  # keep the voxels that have all their rays
                rows = Bands(scan.geometry).complete_voxels()
                inputs, target = inputs[:, rows].clone(), target[:, rows].clone()
            return inputs, target

        kind = type(model).prepare.__qualname__, source_digest(model)
        return self._memory.get((kind, draw), partial(self.stored, draw, kind, make))

    def stored(self, draw: Draw, what: object, make: Any) -> tuple[Tensor, ...]:
        """Tensors that are costly to make, from the disk cache if that is on."""
        if self.cache_dir is None:
            return make()
        key = (source_digest(self), self.identity(), draw.subject, draw.variant, draw.geometry.to_dict(), what)
        return on_disk(self.cache_dir, key, make, self.cache_gb)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            suit_scans(self.trainer)

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        if trainer is None:
            return Stream(self.batch, lambda: 0, self.num_workers or 0)
        model, on_cpu = getattr(trainer.lightning_module, "model", None), trainer.strategy.root_device.type == "cpu"
        # On a small CPU a worker would only take cores from the training step.
        spare = cores_per_rank(trainer.num_devices) // (8 if on_cpu else 2)
        workers = self.num_workers if self.num_workers is not None else min(2 ** spare.bit_length() // 2, 8)
        model = copy.deepcopy(model).cpu() if isinstance(model, SliceWise) else None  # workers must not touch a GPU
        make = partial(self.batch, model=model, rank=trainer.global_rank)
        if not on_cpu and type(self).batch is SimulatedScans.batch and trainer.precision != "64-true":
            make = partial(self._batch, model=model, rank=trainer.global_rank, pending=True)  # type: ignore[assignment,arg-type]
        return Stream(make, lambda: trainer.global_step * trainer.accumulate_grad_batches, workers)

    def val_dataloader(self) -> "Cases":
        return Cases(self, "val")

    def test_dataloader(self) -> "Cases":
        return Cases(self, "test")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}


def _sample(
    scan: Scan | Noiseless,
    photons: float | None,
    detector: Detector,
    slack_mm: float,
    error_mm: float,
    rng: np.random.Generator,
    device: Any,
) -> Scan:
    """One training sample, finished on a device."""
    if isinstance(scan, Noiseless):
        on_device = torch.device(device).type != "cpu" or scan.scan.projections.numel() >= _MANY_PIXELS
        scan = replace(scan, scan=scan.scan.to(device)).measured(photons, detector, rng, on_device=on_device)
    if slack_mm and scan.thickness_mm and rng.random() < 0.25:
        scan = replace(scan, thickness_mm=scan.thickness_mm + slack_mm * rng.random() ** 2)
    if error_mm and scan.thickness_mm and rng.random() < 1 / 3:
        scan = replace(scan, thickness_mm=max(scan.thickness_mm + rng.uniform(-error_mm, error_mm), 1.0))
    return scan


class Cases:
    """A split's cases. Every rank steps through them all, so that none waits, and gets False for another rank's."""

    def __init__(self, data: SimulatedScans, split: Split) -> None:
        self.data, self.split = data, split

    def __len__(self) -> int:
        return self.data.case_count(self.split)

    def __iter__(self) -> Iterator[Scan | bool]:
        trainer = self.data.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return (self.data.case(self.split, n) if n % ranks == rank else False for n in range(len(self)))
