"""The work on one case of a trial: one breast on one scanner, for every dose and method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dbt_lightning._warnings import collecting
from dbt_lightning.analysis.comparison.results import diameter_mm
from dbt_lightning.analysis.comparison.tuning import Goal
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_volume
from dbt_lightning.models import Method
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import Phantom
from dbt_lightning.simulation.phantom import PortablePhantom
from dbt_lightning.studies.case_files import Arrays
from dbt_lightning.studies.study import Arms, Condition, Study
from dbt_lightning.studies.systems import System
from dbt_lightning.studies.trial import breasts, reading
from dbt_lightning.studies.trial.figures import MAMMOGRAM, Arm
from dbt_lightning.studies.trial.scans import BandScans

PhantomMaker = Callable[[Sequence[float], np.random.Generator], Phantom]
"""Makes a phantom with a `box`, on the support at the point that it is given."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    systems: Sequence[System]
    doses: Sequence[float]
    photons_per_mm2: float
    findings: breasts.Findings
    phantoms: Sequence[Path | PortablePhantom | PhantomMaker]
    """The user's own, which the breasts take in turn."""
    has_mammogram: bool
    seed: int

    def study(self, count: int, tune_for: Goal | None) -> Study:
        """Of so many breasts. Each breast's cases follow each other, in the order of the scanners."""
        scanners = range(len(self.systems))
        conditions = {
            _condition(scanner, dose): Condition(
                partial(self._validation, scanner, dose) if tune_for else None,
                tune_for or "psnr_db",
                f"on {self.systems[scanner].name} at dose {dose:g}",
            )
            for scanner in scanners
            for dose in self.doses
        }
        cases = {f"scanner_{s + 1}_breast_{n + 1}": partial(self.read, s, n) for n in range(count) for s in scanners}
        return Study(conditions=conditions, cases=cases, geometries=[each.whole for each in self.systems], unit="scan")

    def scans(self, scanner: int, index: int, for_tuning: bool = False) -> BandScans:
        """A breast is the same on every scanner. Those for tuning are never read."""
        system, seed = self.systems[scanner], (self.seed, index, int(for_tuning), 26)
        rng = np.random.default_rng(seed)
        largest_mm = np.min([each.whole.grid.size_mm[1:] for each in self.systems], 0).tolist()
        if self.phantoms and not for_tuning:
            given = self.phantoms[index % len(self.phantoms)]
            own = read_volume(given) if isinstance(given, Path) else given
            phantom = own.placed(system.whole) if isinstance(own, PortablePhantom) else own(system.origin_mm, rng)
            if (excess := (breasts.box_of(phantom).size_mm[1:] - largest_mm).max()) > 0:
                raise InputError(f"A phantom is {excess:.0f} mm larger than a scanner's field. Check its voxel size.")
        else:
            phantom = breasts.random_phantom(index + 2 * for_tuning, system.origin_mm, largest_mm, rng)
        return BandScans.of(breasts.with_findings(phantom, self.findings, rng), system, self.photons_per_mm2, seed)

    def _validation(self, scanner: int, dose: float) -> list[Scan]:
        return [self.scans(scanner, 0, for_tuning=True).labelled(dose)]

    def read(self, scanner: int, index: int, arms: Arms) -> Arrays:
        scans = self.scans(scanner, index)
        breast = scans.breast
        found = {
            "gland_share": np.array(breast.gland_share),
            "searched_share": np.array(breast.searched_share),
            "mass_mm": np.array([round(diameter_mm(mass), 3) for mass in breast.masses]),
            "cluster_mm": np.array([diameter_mm(cluster[0]) for cluster in breast.clusters]),
            "speck_mm": np.array([diameter_mm(speck) for speck in breast.specks]),
        }
        with collecting() as warnings:
            for dose in self.doses:
                if self.has_mammogram:
                    found |= _readings(scans.mammogram, dose, [None])
                # The readers need no absolute scale, and a fitted offset would only add an edge at the paddle.
                if methods := [replace(method, gain=1.0, offset=0.0) for method in arms[_condition(scanner, dose)]]:
                    found |= _readings(scans, dose, methods)
        return found | {"warnings": np.array(warnings, str)}


def _condition(scanner: int, dose: float) -> str:
    return f"tuning_{scanner + 1}_dose_{dose:g}"


def _readings(scans: BandScans, dose: float, methods: Sequence[Method | None]) -> Arrays:
    """None stands for the mammogram, which is read as it is."""
    breast, layout = scans.breast, reading.Layout.of(scans.breast, scans.geometry)
    found: Arrays = {}
    with_whole = any(method and method.model.needs_whole_breast for method in methods)
    for state, has_lesions in (("absent", False), ("present", True)):
        scan = scans.scan(has_lesions, dose, with_whole=with_whole)
        for method in methods:
            arm, image = Arm(dose, method.name if method else MAMMOGRAM), method(scan) if method else scan.projections
            if not image.sum().isfinite():
                raise InputError(f"{arm.method} diverged: its result holds NaN. Check the model's settings.")
            found |= {arm.key(state, key): v for key, v in reading.read(image, layout, breast, has_lesions).items()}
        if breast.specks:
            spots = reading.search(scans.limit(scan), layout, breast, has_lesions)["spots"]
            found[arm.key(state, "spots", limit=True)] = spots
    return found
