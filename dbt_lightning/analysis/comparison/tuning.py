"""Giving baselines their due: what each says can be tuned is tuned, on validation cases."""

import copy
import itertools
import json
import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Literal, Self, get_args

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.measures import speck_search
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.lesions import Site
from dbt_lightning.analysis.measures.metrics import Truth, mean_of_defined
from dbt_lightning.correction.field.splitting import Split, SplitName, split
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import Method, Reconstructor
from dbt_lightning.models.base import Iterative
from dbt_lightning.scan import Scan

Goal = Literal["psnr_db", "interior_psnr_db", "mass_sdnr", "calcification_cnr", "calcification_d_prime", "specks"]

_STEP = 3.0  # the factor between a setting's trial values
_LEVEL_DB = 0.05  # a gain that counts as none: over twice the iterations, or from one trial value to the next
_VOXEL_VIEWS = 3e9  # the work on one case that the search may spend, if that is over 3 times a method's own length
_MOST_CASES = 4, 2  # for the length alone, and with other settings


@dataclass(frozen=True)
class Tuning:
    """What tuning found for one method."""

    settings: dict[str, float] = field(default_factory=dict)
    gain: float = 1.0
    offset: float = 0.0
    note: str = ""

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))

    def applied(self, method: Method) -> Method:
        if self == Tuning():
            return method
        model, note = _with(method.model, self.settings), f"{method.note} {self.note}".strip()
        return replace(method, model=model, gain=self.gain, offset=self.offset, note=note)


def tuned(
    method: Method, validation_scans: Iterable[Scan], goal: Goal | SplitName = "psnr_db", fixed: Collection[str] = ()
) -> Method:
    """The method at its best for this measure, with a gain and an offset if it has no scale of its own.

    The settings in its model's `tunable` are searched, but for the `fixed` ones.
    """
    return tuning(method, validation_scans, goal, fixed).applied(method)


@torch.no_grad()
def tuning(
    method: Method, validation_scans: Iterable[Scan], goal: Goal | SplitName = "psnr_db", fixed: Collection[str] = ()
) -> Tuning:
    """A goal that names a split needs no labels, and suits only a method with a scale of its own."""
    model, is_split = method.model, goal in get_args(SplitName)
    scans = [s for s in validation_scans if (model.has_absolute_scale(s.geometry) if is_split else s.label is not None)]
    ranges = {key: span for key, span in model.tunable.items() if key not in fixed and key in model.settings}
    if not scans or method.start is not None or (not ranges and model.has_absolute_scale(scans[0].geometry)):
        return Tuning()
    if goal.endswith("psnr_db") and not model.has_absolute_scale(scans[0].geometry):
        ranges = {}  # without a scale, PSNR only rewards blurring the picture away
    lengths = ranges.pop("iterations", None) if isinstance(model, Iterative) else None  # one run tries them all
    search = _Search(method, scans[: _MOST_CASES[bool(ranges)]], goal, lengths)
    start = {key: value for key, value in model.for_tuning.items() if key not in fixed and key in model.settings}
    start |= {key: model.settings[key] for key in ranges}
    best = search.trial(start) if ranges or search.lengths else _Trial(start, math.nan)
    for key, span in ranges.items():
        best = search.along(key, span, best)
    edges = [key for key, span in ranges.items() if best.settings[key] in span] + ["iterations"] * best.is_cut_short
    found = replace(search.method, model=_with(model, best.settings))
    gain, offset = (1.0, 0.0) if model.has_absolute_scale(scans[0].geometry) else _scale(scans, map(found.run, scans))
    return Tuning(best.settings, gain, offset, _note(best.settings, edges, goal, len(search.scans), gain, offset))


def _with(model: Reconstructor, settings: dict[str, float]) -> Reconstructor:
    changed = {key: value for key, value in settings.items() if value != model.settings[key]}
    if set(changed) - ({"iterations"} if isinstance(model, Iterative) else set()):
        return type(model)(**model.settings | changed)
    model = copy.deepcopy(model)
    if isinstance(model, Iterative) and changed:
        model.iterations = model.settings["iterations"] = int(changed["iterations"])
    return model


@dataclass(frozen=True)
class _Trial:
    settings: dict[str, float]
    score: float
    is_cut_short: bool = False
    last_score: float = -math.inf
    """After all its iterations. Where it is best before a penalty acts, only this shows the penalty's worth."""

    def gains_on(self, other: "_Trial") -> bool:
        return self.score > other.score + _LEVEL_DB or self.last_score > other.last_score + _LEVEL_DB


class _Search:
    def __init__(
        self, method: Method, scans: list[Scan], goal: Goal | SplitName, lengths: tuple[float, float] | None
    ) -> None:
        self.method, self.scans, self.lengths = replace(method, gain=1.0, offset=0.0), scans, lengths
        if goal in get_args(SplitName):
            splits = [split(scan, goal, 0) for scan in scans]  # type: ignore[arg-type]
            self.scans = [each.given for each in splits]
            self.scorers: list[Callable[[Tensor], float]] = [partial(_held_out_db, each, method) for each in splits]
        else:
            self.scorers = [_scorer(scan, goal) for scan in scans]

    def score(self, volumes: Iterable[Tensor]) -> float:
        found = mean_of_defined(scorer(volume.cpu()) for scorer, volume in zip(self.scorers, volumes, strict=True))
        return found if math.isfinite(found) else -math.inf

    def along(self, key: str, span: tuple[float, float], start: _Trial) -> _Trial:
        """The best trial on a walk down this setting's values, or else up them, for as long as that gains."""
        best = start
        for factor in (1 / _STEP, _STEP):
            last = start
            while (value := _stepped(last.settings[key], factor, span)) != last.settings[key]:
                trial = self.trial(last.settings | {key: value})
                best = max(best, trial, key=lambda each: each.score)
                if not trial.gains_on(last):
                    break
                last = trial
            if best.score > start.score + _LEVEL_DB:
                break
        return best

    def trial(self, settings: dict[str, float]) -> _Trial:
        settings = {key: value for key, value in settings.items() if key != "iterations" or not self.lengths}
        model = _with(self.method.model, settings)
        if isinstance(model, Iterative) and self.lengths:
            return self._at_best_length(model, settings, int(self.lengths[1]))
        volumes = [replace(self.method, model=model)(scan) for scan in self.scans]
        if not model.has_absolute_scale(self.scans[0].geometry):
            gain, offset = _scale(self.scans, volumes)
            volumes = [v * gain + offset * s.thickness_mask() for v, s in zip(volumes, self.scans, strict=True)]
        return _Trial(settings, self.score(volumes))

    def _at_best_length(self, model: Iterative, settings: dict[str, float], most: int) -> _Trial:
        """All cases advance together, and stop once their mean score has passed its peak or levelled off."""
        geometry, own = self.scans[0].geometry, model.iterations
        affordable = int(_VOXEL_VIEWS / (geometry.grid.voxels * geometry.views))
        model.iterations = max(min(most, max(affordable, 3 * own)), own)
        scans = [scan.to(self.method.device) for scan in self.scans]
        steps = zip(*(model.iterates(scan, self.method.projector(scan.geometry)) for scan in scans), strict=True)
        curve: dict[int, float] = {}
        is_rising = True
        for count, volumes in enumerate(steps, 1):
            if count >= 1.15 * max(curve, default=0) or count == model.iterations:
                curve[count] = self.score(volumes)
                earlier = max((score for at, score in curve.items() if at <= count / 2), default=-math.inf)
                is_rising = max(curve.values()) > earlier + _LEVEL_DB and curve[count] > max(curve.values()) - _LEVEL_DB
                # A method's own length is a fair guess at how long it takes to get going.
                if not is_rising and count >= own:
                    break
        best = max(curve, key=lambda count: curve[count])
        return _Trial(
            {"iterations": best} | settings, curve[best], is_rising and best == model.iterations, curve[count]
        )


def _stepped(value: float, factor: float, span: tuple[float, float]) -> float:
    """The next value to try. A whole number between whole limits, such as a count of iterations, stays whole."""
    stepped = float(f"{np.clip(value * factor, *span):.2g}")
    return round(stepped) if all(isinstance(number, int) for number in (value, *span)) else stepped


def _scorer(scan: Scan, goal: Goal | SplitName) -> Callable[[Tensor], float]:
    """In dB, so that one tolerance suits every measure."""
    assert scan.label is not None
    truth = Truth(scan.label.cpu(), scan.geometry.grid)
    if goal.endswith("psnr_db"):
        return getattr(truth, goal)  # type: ignore[no-any-return]
    if goal == "specks":
        return partial(_speck_margin_db, scan, truth.interior)
    kind, measure = goal.split("_", 1)
    breast = truth.breast.numpy()
    sites = [Site(each, scan.geometry.grid, scan.lesions, breast) for each in scan.lesions if each.kind == kind]
    if all(site.problem is not None for site in sites):
        raise InputError(f"Tuning for {goal} needs a {kind} in each validation case. Choose another tune_for=.")

    def score(volume: Tensor) -> float:
        array = volume.numpy()
        extra = [[site.spot(array)] if measure == "d_prime" else [] for site in sites]
        found = mean_of_defined(getattr(site, measure)(array, *more) for site, more in zip(sites, extra, strict=True))
        return 20 * math.log10(max(found, 1e-3)) if math.isfinite(found) else found

    return score


def _held_out_db(parts: Split, method: Method, volume: Tensor) -> float:
    """Most of this error is the held-out data's own noise, so a gain in it counts five times."""
    missed, total = parts.squared_error(volume, method.projector(parts.given.geometry))
    return float(50 * (total / missed).log10())


def _speck_margin_db(scan: Scan, interior: Tensor, volume: Tensor) -> float:
    """The fixed reader's median score for the specks, over its strongest false marks."""
    grid, searched = scan.geometry.grid, interior & torch.from_numpy(Bands(scan.geometry).complete_mask())[..., None]
    specks = grid.index_of(
        np.reshape([each.center_mm for each in scan.lesions if each.kind == "calcification"], (-1, 3))
    )
    if not len(specks):
        raise InputError("Tuning for specks needs some in each validation case. Choose another tune_for=.")
    for at, reach in zip(specks, itertools.repeat(np.divide((8, 1, 1), grid.voxel_mm))):
        searched[tuple(map(slice, (at - reach).clip(0).astype(int), (at + reach + 1).astype(int)))] = False
    response = speck_search.spot_response(volume, grid.voxel_mm)
    false = speck_search.marks(response, searched, grid.voxel_mm, 10)[0].mean()
    return 20 * math.log10(max(np.median(speck_search.speck_scores(response, grid.voxel_mm, specks)) / false, 1e-3))


def _scale(scans: list[Scan], volumes: Iterable[Tensor]) -> tuple[float, float]:
    """The gain, and the offset within the thickness mask, that bring these volumes nearest to their labels."""
    normal, right = np.zeros((2, 2)), np.zeros(2)
    for scan, volume in zip(scans, volumes, strict=True):
        assert scan.label is not None
        terms = (volume, scan.thickness_mask().expand_as(scan.label))
        normal += [[float((a * b).sum(dtype=torch.float64)) for b in terms] for a in terms]
        right += [float((a * scan.label).sum(dtype=torch.float64)) for a in terms]
    gain, offset = np.linalg.lstsq(normal, right, rcond=None)[0].tolist()
    return gain, offset


def _note(
    settings: dict[str, float], edges: list[str], goal: Goal | SplitName, cases: int, gain: float, offset: float
) -> str:
    said = ", ".join(
        f"{v} iterations" if k == "iterations" else f"with {k}" if v is True else f"{k}={v:g}"
        for k, v in settings.items()
    )
    where = f"on {cases} validation case{'s' * (cases > 1)}"
    parts = [f"Tuned for {MEASURES[goal].title if goal in MEASURES else goal} {where}: {said}."] if said else []
    if edges:
        parts.append(f"The best {' and '.join(edges)} lay at the edge of the search, so it may do better beyond.")
    if (gain, offset) != (1, 0):
        parts.append(f"It has no absolute scale: a gain of {gain:.3g} and an offset of {offset:.3g}/mm were fitted.")
    return " ".join(parts)
