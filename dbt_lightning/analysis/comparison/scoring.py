"""Running several methods on the same cases, and measuring what each makes of them."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dbt_lightning.analysis.comparison.results import Comparison, Example, Row
from dbt_lightning.analysis.measures.catalog import BREAST, FIDELITY, TISSUE, Undefined
from dbt_lightning.analysis.measures.insertion import false_specks, recovered_percent
from dbt_lightning.analysis.measures.lesions import Site, asf_fwhm_mm
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.analysis.measures.regions import tissue_level
from dbt_lightning.correction.field.residual import fit_of
from dbt_lightning.errors import InputError
from dbt_lightning.models import Method
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

NO_SCALE = Undefined("the method has no absolute scale")
NOT_FINITE = Undefined("the volume holds NaN or infinity")


@dataclass(frozen=True)
class Case:
    """A scan, with what else a comparison can use."""

    scan: Scan
    name: str
    subject: str | None = None
    """Cases of one subject count as one in every mean and test. None makes the case a subject of its own."""
    without_lesions: Scan | None = None
    """The same labelled scan, noise included, but for the lesions."""
    rows: tuple[int, int] | None = None
    """The range of y indices to measure, where the rest of the volume is only a band's margin."""
    extra_measures: Callable[[Method, Tensor], Mapping[str, float]] | None = None
    """Further detailed measures of a method and its volume: the one without lesions, if there is one."""


def compare(
    scans: Iterable[Scan | Case], methods: Sequence[Method], *, detailed: bool = False, count: int | None = None
) -> Comparison:
    """Measure every method on every scan, holding one scan at a time and the volumes of one or two examples.

    `detailed` adds the measures within the breast, of fat and gland, and of lesions. `count` is for the progress bar.
    """
    notes = {method.name: method.note for method in methods}
    if not methods or len(notes) < len(methods):
        raise InputError(f"A comparison needs methods with different names, not {[m.name for m in methods]}.")
    comparison = Comparison(notes, detailed)
    count = len(scans) if isinstance(scans, Sized) else count
    with tqdm(total=count and count * len(methods), desc="Comparing", unit="volume", leave=False, disable=None) as bar:
        for number, scan in enumerate(scans, 1):
            scorer = _CaseScorer(scan if isinstance(scan, Case) else Case(scan, f"case {number}"), detailed)
            comparison.warnings += [f"{scorer.case.name}: {warning}" for warning in scorer.case.scan.warnings]
            volumes = {}
            for method in methods:
                bar.set_postfix_str(method.name)
                # A method warns here, with the case's name, and not again for the case's twin.
                for warning in method.warnings(scorer.case.scan) if method.warns else ():
                    comparison.warnings.append(f"{scorer.case.name}: {warning}")
                    log.warning(comparison.warnings[-1])
                volume, rows = scorer.run(replace(method, warns=False))
                comparison.rows += rows
                if number <= (2 if detailed else 1):
                    volumes[method.name] = volume
                bar.update()
            if volumes:
                label = scorer.truth.label if scorer.truth else None
                lesions = tuple(site.lesion for site in scorer.sites if site.problem is None)
                # A fitted gain brings the error down, but leaves the picture too dark for the others' window.
                geometry = scorer.case.scan.geometry
                unscaled = frozenset(each.name for each in methods if not each.model.has_absolute_scale(geometry))
                comparison.examples.append(Example(scorer.case.name, scorer.grid, label, volumes, lesions, unscaled))
    if not comparison.rows:
        raise InputError("There is no case to compare the methods on.")
    return comparison


class _CaseScorer:
    """One case's truth and regions, worked out once for all methods."""

    def __init__(self, case: Case, detailed: bool) -> None:
        scan, twin = case.scan, case.without_lesions
        if scan.projections.ndim != 3:
            raise InputError(f"{case.name} is a batch of shape {tuple(scan.projections.shape)}. Give scans one by one.")
        self.case, self.detailed = case, detailed
        self.grid = scan.geometry.grid.crop(1, *case.rows) if case.rows else scan.geometry.grid
        self.truth = None if scan.label is None else Truth(self._kept(scan.label), self.grid)
        breast = self.truth.breast.numpy() if self.truth and scan.lesions else None
        low, high = self.grid.low_mm[1], self.grid.high_mm[1]
        lesions = [lesion for lesion in scan.lesions if not case.rows or low <= lesion.center_mm[1] < high]
        self.sites = [Site(lesion, self.grid, scan.lesions, breast) for lesion in lesions]
        self.slices_under_paddle = int((scan.thickness_mask() > 0.99).sum())
        self.plain_label = self.true_change = None
        if detailed and self.truth and twin is not None and twin.label is not None:
            self.plain_label = self._kept(twin.label).numpy()
            self.true_change = self.truth.label.numpy() - self.plain_label

    def _kept(self, volume: Tensor) -> Tensor:
        return volume[:, slice(*self.case.rows or (None,))].detach().float().cpu()

    def run(self, method: Method) -> tuple[Tensor, list[Row]]:
        case = self.case
        whole, seconds = method.timed(replace(case.scan, label=None, lesions=()))  # no method gets to see the answer
        volume, values = self._kept(whole), {"time_s": seconds}
        broken = None if volume.isfinite().all() else NOT_FINITE
        unusable = NO_SCALE if broken is None and not method.has_absolute_scale(case.scan.geometry) else broken

        projector = method.projector(case.scan.geometry)
        values["residual"] = fit_of(case.scan, whole, projector=projector).residual if unusable is None else unusable
        if self.truth and unusable is not None:
            values |= dict.fromkeys(FIDELITY | BREAST | TISSUE if self.detailed else FIDELITY, unusable)
        elif self.truth:
            values |= self.truth.fidelity(volume)
            if self.detailed:
                values |= self.truth.breast_fidelity(volume) | self.truth.attenuation(volume)
        rows = [Row(case.name, case.subject or case.name, method.name, values)]
        if not self.detailed:
            return volume, rows

        array, plain, change = volume.numpy(), None, None
        if case.without_lesions is not None and self.plain_label is not None:
            plain = self._kept(method(replace(case.without_lesions, label=None))).numpy()
            change = array - plain
        if case.extra_measures:
            values |= case.extra_measures(method, volume if plain is None else torch.from_numpy(plain))
        if self.truth and (plain is not None or all(lesion.kind == "mass" for lesion in case.scan.lesions)):
            values["false_specks"] = self._specks(self.truth, array, plain) if unusable is None else unusable
        for site in self.sites:
            if broken is not None:
                site = copy(site)
                site.problem = broken
            found, curve = self._lesion(site, array, change, unusable)
            rows.append(replace(rows[0], values=found, lesion=site.lesion, asf=curve))
        return volume, rows

    def _specks(self, truth: Truth, volume: np.ndarray, plain: np.ndarray | None) -> float:
        label = truth.label.numpy() if self.plain_label is None else self.plain_label
        searched = volume if plain is None else plain
        return false_specks(searched, label, truth.interior.numpy(), self.grid, tissue_level(truth.label))

    def _lesion(
        self, site: Site, volume: np.ndarray, change: np.ndarray | None, unusable: Undefined | None
    ) -> tuple[dict[str, float], tuple[np.ndarray, np.ndarray] | None]:
        # The anatomy above and below would swamp a faint lesion's spread, so it is taken away where it is known.
        # Above the paddle the thickness mask would make any ASF fall to half, so those slices are left out.
        curve = site.asf((volume if change is None else change)[: self.slices_under_paddle])
        found = {"asf_fwhm_mm": asf_fwhm_mm(curve)}
        if site.lesion.kind == "mass":
            found["sdnr"] = site.sdnr(volume)
        else:
            spot = site.spot(volume)
            found |= {"cnr": site.cnr(volume), "fwhm_mm": site.fwhm_mm(spot), "d_prime": site.d_prime(volume, spot)}
        if change is not None and self.true_change is not None:
            share = recovered_percent(change, self.true_change, site.lesion, self.grid)
            found["recovered_percent"] = share if unusable is None else unusable
        named = {f"{site.lesion.kind}_{key}": value for key, value in found.items()}
        return named, None if isinstance(curve, Undefined) else curve
