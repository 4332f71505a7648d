"""The source of a user's own scans."""

import logging
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from dbt_lightning._warnings import quietly
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.correction.field.splitting import SplitName
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.correction.mending import mend
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.io import ScanOptions, read_scan
from dbt_lightning.models.noise import with_measured_noise
from dbt_lightning.models.ranges import Ranges, measure, spanning
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.source import Deferred, Draw, Source, random_band
from dbt_lightning.training.data.splits import SubjectFolder

log = logging.getLogger(__name__)


@dataclass(eq=False, repr=False, kw_only=True)
class ScanFiles(Source):
    """The scans in a `folder`, corrected and aligned as `reconstruct` does, and binned by `binning`.

    Args:
        coarse: bin unlabelled training and validation scans to about 1.2 mm, for a model that trains at that size.
    """

    geometry: Geometry = field(init=False)
    folder: SubjectFolder = field()
    binning: int = 1
    coarse: bool = False

    def __post_init__(self) -> None:
        self._geometries: dict[Geometry, None] = {}
        self._measures, self._unknown_noise = [], set[Path]()
        unlabelled, without_tube = [], 0
        for subject, paths in enumerate(self.folder.files):
            for path in paths:
                scan = require_geometry(self._read(path), name=str(path))
                self._geometries[scan.geometry] = None
                self._measures.append((subject, measure(scan)))
                without_tube += scan.xray is None
                unlabelled += [paths[0]] * (scan.label is None)
        if without_tube:
            log.warning(
                f"{without_tube} of the {len(self._measures)} scans record no tube, so any scatter and beam hardening "
                "are left in them. To have them corrected, read each with xray= and save it again."
            )
        self.geometry, self.is_dbt = next(iter(self._geometries)), all(map(lies_on_support, self._geometries))
        super().__post_init__()
        self.unlabelled = unlabelled

    @property
    def shares_geometry(self) -> bool:
        return len(self._geometries) == 1

    @property
    def ranges(self) -> Ranges:
        assert self.subjects
        return spanning(found for subject, found in self._measures if subject in self.subjects["train"])

    def example(self) -> Scan:
        """A training scan, on the widest of the scans' grids."""
        assert self.subjects
        widest = max(self._geometries, key=lambda each: each.grid.size_mm[2])
        scan = self._read(self.folder.files[self.subjects["train"][0]][0])
        return scan.on_grid_of(widest) if scan.geometry.voxel_mm == widest.voxel_mm else scan

    def train_without_labels(self, loss: SplitName) -> None:
        if loss == "dose_split" != self.split_by and self._unknown_noise:
            log.warning(
                f"{len(self._unknown_noise)} scan(s) show too little air to measure their noise in, so it is taken "
                "from their blank counts and their detector. If those are in other units, or leave out a "
                "scintillator's blur, the noise of the two parts is correlated, and the model learns to keep it."
            )
        super().train_without_labels(loss)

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
        read = partial(self._read, self.folder.files[subject][number], whole=self.is_tested(draw))
        scan = self.memory.get(draw.subject, read)
        return replace(scan.select_band(band) if band else scan, lesions=())

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Deferred:
        """Where geometries differ, each scan is cut into a band of its own. That needs no mask without a label."""
        scan, rows = self.measured(draw, photons, rng, band), None if self.shares_geometry else self.band_rows
        if rows and scan.label is None and not self.coarse and Bands.possible(scan.geometry):
            scan = scan.select_band(random_band(scan.geometry, rows, rng))
        return scan.to
