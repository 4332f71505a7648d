"""DataModules over a user's own files. Both split by subject, and name a subject only by its number."""

import logging
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
from torch.utils.data import DataLoader

from dbt_lightning._warnings import quietly
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.correction.mending import mend
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.io import ScanOptions, VolumeOptions, find_subjects, read_scan, read_volume
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.models.noise import with_measured_noise
from dbt_lightning.models.ranges import Ranges, measure, spanning
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.breast import Split
from dbt_lightning.training.data.batches import Batch
from dbt_lightning.training.data.module import Cases, ScanData
from dbt_lightning.training.data.rehearsal import rehearsal_for
from dbt_lightning.training.data.simulation import SIMULATION_KEYS, SimulatedScans
from dbt_lightning.training.data.source import Draw, random_band
from dbt_lightning.training.data.splits import order_by_name, restored_split, split_subjects
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)


def _fingerprint(files: list[list[Path]]) -> list[tuple[str, int, int]]:
    return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for paths in files for path in paths]


class _Folder(ScanData):
    holds_users_data = True
    files: list[list[Path]]
    _is_restored = False

    def _split_by_name(self, folder: Path) -> None:
        if not self.split:
            order = order_by_name([paths[0].relative_to(folder).parts[0] for paths in self.files])
            self.subjects = split_subjects(len(order), self.folds, self.fold, self.val_cases, self.test_cases, order)

    @cached_property
    def _contents(self) -> list[list[str]]:
        return [[contents_digest(path) for path in paths] for paths in self.files]

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint keeps the split, as digests of the subjects' files, which name nobody."""
        return {part: [self._contents[n] for n in numbers] for part, numbers in (self.subjects or {}).items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        known = {file for subjects in state_dict.values() for files in subjects for file in files}
        restored = restored_split(cast(dict[Split, list[list[str]]], state_dict), self._contents)
        new = [number for number in restored["train"] if known.isdisjoint(self._contents[number])]
        if self.split:  # the user has counted the subjects, and the others stay out
            restored["train"] = [number for number in restored["train"] if number not in new] or new
        elif new:
            log.warning(f"{len(new)} subject(s) are new to this run. They join training, and the split is kept.")
        self._restore(restored)

    def _restore(self, subjects: dict[Split, list[int]]) -> None:
        self.subjects, self._is_restored = subjects, True
        vars(self).pop("ranges", None)

    def _keep_an_earlier_split(self) -> None:
        """A checkpoint without a split is from a release that split the subjects by their positions."""
        if self.trainer and self.trainer.ckpt_path and not (self._is_restored or self.split):
            self._restore(split_subjects(len(self.files), self.folds, self.fold, self.val_cases, self.test_cases))
            log.warning(
                "This run's checkpoint does not record its split, so the subjects are split by their order, as when "
                "it began. If any were added or removed since, it may now test on some that it was trained on."
            )

    def train_dataloader(self) -> DataLoader[Batch]:
        self._keep_an_earlier_split()
        return super().train_dataloader()

    def val_dataloader(self) -> Cases:
        self._keep_an_earlier_split()
        return super().val_dataloader()

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), _fingerprint(self.files)

    def subject_seed(self, subject: int, seed: tuple[int, ...]) -> tuple[int, ...]:
        """The subject, and which of its files."""
        return subject, int(np.random.default_rng((*seed, 9)).integers(len(self.files[subject])))


class PhantomFolder(_Folder, SimulatedScans):
    """Scans simulated from a folder of labelled phantoms or attenuation volumes. A subfolder is one subject.

    `voxel_mm`, `axes` and `labels` say what the files do not: see `VolumeOptions`.
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        folder: Path,
        voxel_mm: tuple[float, float, float] | None = None,
        axes: str | None = None,
        labels: dict[Any, Any] | None = None,
        **options: Any,
    ) -> None:
        self.files = list(find_subjects(folder).values())
        self.options = VolumeOptions(voxel_mm=voxel_mm, axes=axes, labels=labels)
        options["phantoms"] = len(self.files)
        super().__init__(geometry, **options)
        self._split_by_name(folder)
        for subject, paths in enumerate(self.files):  # a bad file should stop the run now, and not hours into it
            for number in range(len(paths)):
                self.phantom((subject, number))

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.options

    def phantom(self, seed: tuple[int, ...]) -> Phantom:
        def read() -> Phantom:
            with quietly():
                phantom = read_volume(self.files[seed[0]][seed[1]], self.options)
            phantom.table = self.tissues or ("ct" if self.geometry.is_ct else "dbt")
            return phantom.placed(self.geometry)

        return self.memory.get(("phantom", seed), read)


class ScanFolder(_Folder):
    """A folder of scans as they are: no noise is added. Those without labels need a loss that needs none.

    A subfolder is one subject. The scans bring their own geometries, are corrected and aligned as `reconstruct` does,
    and are binned by `binning`. If their geometries differ, a batch holds one scan.

    Args:
        simulated_share: the share of the steps that train on simulated pairs for these scans' scanner, detector and
            dose instead. They teach what no unlabelled DBT scan shows. "auto" is a half if there are no labels.
        coarse: bin unlabelled training and validation scans to about 1.2 mm, for a model that trains at that size.
    """

    def __init__(
        self,
        geometry: Geometry | None = None,
        *,
        folder: Path,
        binning: int = 1,
        simulated_share: float | Literal["auto"] = 0.0,
        coarse: bool = False,
        **options: Any,
    ) -> None:
        if not options.get("xray", XRay()).is_ideal:
            raise InputError("data=scan_folder corrects each scan for the tube that its file records. Remove xray=.")
        if simulated_share != "auto" and not 0 <= simulated_share < 1:
            raise InputError(f"data.simulated_share must be from 0 to under 1, not {simulated_share}.")
        # Every DataModule is offered the settings of a simulation, which mean nothing for measured scans.
        options = {key: value for key, value in options.items() if key not in SIMULATION_KEYS}
        self.files, self.binning, self.coarse = list(find_subjects(folder).values()), binning, coarse
        geometries: dict[Geometry, None] = {}
        self._measured, unknown, self.unlabelled, self._unknown_noise = [], [], list[Path](), set[Path]()
        for subject, paths in enumerate(self.files):
            for path in paths:
                scan = require_geometry(self._read(path), name=str(path))
                geometries[scan.geometry] = None
                self._measured.append((subject, measure(scan)))
                unknown += [scan.xray is None]
                self.unlabelled += [paths[0]] * (scan.label is None)
        if any(unknown):
            log.warning(
                f"{sum(unknown)} of the {len(unknown)} scans record no tube, so any scatter and beam hardening are "
                "left in them. To have them corrected, read each with xray= and save it again."
            )
        sampling = {
            key: options[key] for key in ("batch_size", "band_rows", "patch", "reuse", "seed") if key in options
        }
        self._own_band_rows, self._differ = None, len(geometries) > 1
        if self._differ:
            self._own_band_rows, options["band_rows"] = options.get("band_rows"), None
        options["phantoms"] = len(self.files)
        super().__init__(next(iter(geometries)), **options)
        self._split_by_name(folder)
        is_dbt = all(lies_on_support(each) for each in geometries)
        share = 0.5 * bool(self.unlabelled and is_dbt) if simulated_share == "auto" else simulated_share
        if share and not is_dbt:
            raise InputError("data.simulated_share is for tomosynthesis, and these scans are not. Remove it.")
        self.simulated_share, self.rehearsal = share, None
        if share and self.subjects:
            widest = max(geometries, key=lambda each: each.grid.size_mm[2])
            example = self._read(self.files[self.subjects["train"][0]][0])
            example = example.on_grid_of(widest) if example.geometry.voxel_mm == widest.voxel_mm else example
            self.rehearsal = rehearsal_for(example, **sampling)

    @cached_property
    def ranges(self) -> Ranges:
        assert self.subjects
        own = [found for subject, found in self._measured if subject in self.subjects["train"]]
        return spanning([*own, self.rehearsal.ranges] if self.rehearsal else own)

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.binning, self.coarse

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if self.split_by == "dose_split" and self._unknown_noise and stage == "fit":
            log.warning(
                f"{len(self._unknown_noise)} scan(s) show too little air to measure their noise in, so it is taken "
                "from their blank counts and their detector. If those are in other units, or leave out a "
                "scintillator's blur, the noise of the two parts is correlated, and the model learns to keep it."
            )

    def pending_batch(self, step: int, model: Any, rank: int) -> Any:
        if self.rehearsal and int((step + 1) * self.simulated_share) > (count := int(step * self.simulated_share)):
            self.rehearsal.projector = vars(self).get("projector", Projector)
            return replace(self.rehearsal.batch(count, model, rank), is_rehearsal=True)
        if self._differ and not getattr(model, "trains_on_patches", False):
            single = replace(self.sampler, batch_size=1)
            return single.scans(self, step, rank, getattr(model, "needs_whole_breast", False))
        return super().pending_batch(step, model, rank)

    def _read(self, path: Path, *, whole: bool = False) -> Scan:
        with quietly():
            scan = replace(mend(read_scan(path, None, ScanOptions()))[0], dense_objects=()).binned(self.binning)
        if scan.label is not None:
            return scan
        scan = scan.coarse_whole() if self.coarse and not whole else scan
        if (measured := with_measured_noise(scan)) is None:
            self._unknown_noise.add(path)
        return measured or scan

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        subject, number = draw.subject
        read = partial(self._read, self.files[subject][number], whole=subject in (self.subjects or {})["test"])
        scan = self.memory.get(draw.subject, read)
        return replace(scan.select_band(band) if band else scan, lesions=())

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Any:
        """Where geometries differ, each scan is cut into a band of its own. That needs no mask without a label."""
        scan = self.measured(draw, photons, rng, band)
        if self._own_band_rows and scan.label is None and not self.coarse and Bands.possible(scan.geometry):
            scan = scan.select_band(random_band(scan.geometry, self._own_band_rows, rng))
        return scan.to

    def case_count(self, split: Any) -> int:
        assert self.subjects
        return len(self.subjects[split])
