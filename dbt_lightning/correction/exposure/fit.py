"""The one fit of an exposure: thickness, support, paddle, blank, offset, tube and scatter, with a header as its prior.

The views give five measurements. The level of pure fat ties the thickness to the blank, the offset, the tube and the
scatter. The shadow's movement from view to view gives the height of the breast's middle. Both also give the paddle's
tilt, and the air beside the breast gives the scatter. Each is read from views that are corrected under the last guess,
so a few rounds are made.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.correction.beam import Correction
from dbt_lightning.correction.detector_range import CLIPPED
from dbt_lightning.correction.exposure.beliefs import (
    Belief,
    Measurement,
    Posterior,
    combine,
    exactly,
    measured,
    stated,
)
from dbt_lightning.correction.exposure.fat_level import fat_level
from dbt_lightning.correction.exposure.readings import Guess, Readings
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM, PIXEL_MM, SKIN_MM, SKIN_PER_MM, Shadow
from dbt_lightning.correction.exposure.spot import spot_paddle
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.physics.beam import Beam
from dbt_lightning.scan import Scan
from dbt_lightning.xray import KVP_RANGES, XRay

_ROUNDS, _SETTLED_MM = 6, 0.25
_SKINS_MM, _SKINS_DEVIATION_MM = 2 * SKIN_MM * (SKIN_PER_MM / FAT_PER_MM - 1), 0.4  # what they add, in mm of fat
_MODEL_ERROR = 0.006  # of the attenuation: what the correction leaves even when it is told the truth
_HEIGHT_ERROR, _TILT_ERROR = 0.018, 0.045  # of the thickness: gland lies unevenly in depth
_DOUBT_WITHOUT_FAT = 0.05  # the height alone cannot tell a wrong thickness from a wrong support
_RIM_ERROR = 0.07  # of the thickness, were the whole rim saturated: its height is then a guess
_TILT = stated(0.0, "as the views show no tilt", (0.45, 0.07))
_LEAST_SCATTER, _SOME_SCATTER = 0.05, 0.18
_BORROWED_SCATTER = 0.4  # about the share of the scatter under a breast that comes from its rim and the air
_USUAL_DENSITY = 1.12  # a breast's brighter parts over pure fat, for the first guess


@dataclass(frozen=True, kw_only=True)
class Priors:
    thickness: Belief
    """At the chest wall, or under a spot paddle."""
    support: Belief
    offset: Belief
    """What is left of the detector's offset in the counts."""
    has_air: np.ndarray
    """For each view, whether its blank is known. Otherwise its line integrals are too low by an unknown amount."""
    tubes: Sequence[tuple[float, XRay]]
    """The tubes that it may have been, with their probabilities. With none, the values are taken for attenuation."""
    may_be_ideal: bool
    """Whether to take the values for attenuation unless the air shows scatter."""
    kvp: Belief
    scatter: Belief


class Estimate(NamedTuple):
    guess: Guess
    posterior: Posterior
    is_breast: bool
    is_compressed: bool
    """Whether it is a breast or a slab, whose thickness its height gives."""
    scan: Scan
    """With the line integrals and the blank counts of `guess`."""


def estimate_exposure(scan: Scan, saturated: np.ndarray | None, priors: Priors) -> Estimate:
    """For one scan of an object on a support. Its projections are changed in place."""
    readings, is_blank_known = Readings(scan, saturated), bool(priors.has_air.any())
    beliefs = {name: getattr(priors, name) for name in ("thickness", "support", "offset", "kvp", "scatter")}
    beliefs |= {"slope": exactly(0.0), "blank": exactly(0.0) if is_blank_known else measured(0, 5)}
    posterior, tube = combine(beliefs, []), priors.tubes[0][1] if priors.tubes else None
    guess = _guess(posterior, tube, Paddle(), uneven := np.zeros(scan.geometry.views))
    if priors.may_be_ideal and not _shows_scatter(readings, guess):
        priors, tube, guess = replace(priors, tubes=()), None, replace(guess, xray=None)
    if not is_blank_known:
        posterior.values["blank"] = _first_blank(readings, guess)
        guess = _guess(posterior, tube, Paddle(), uneven)
    for round_ in range(_ROUNDS):
        shadow, correction = readings.under(guess)
        is_breast = shadow.is_breast(guess.thickness_mm)
        if not is_blank_known and not is_breast:
            raise InputError(f"{CLIPPED} Only a breast's fat could give it, and this object is no breast.")
        unmeasured = shadow.air | readings.saturated_points(shadow)
        may_have_spot = is_breast and (not round_ or guess.paddle.spot_depth_mm)
        spot = spot_paddle(shadow, ~unmeasured) if may_have_spot else Paddle()
        if spot.spot_depth_mm:  # tissue that is taken for too thin seems too dense, so a full step would overshoot
            spot = replace(spot, spot_depth_mm=0.7 * spot.spot_depth_mm + 0.3 * guess.paddle.spot_depth_mm)
        heights = _heights(shadow, guess, spot, ~unmeasured, is_breast)
        fat = is_breast and (tube is not None or not is_blank_known)
        beliefs["thickness"] = _trusted(priors.thickness, 1.0 if fat else _DOUBT_WITHOUT_FAT * is_breast)
        beliefs["slope"] = _TILT if is_breast and not spot.spot_depth_mm else exactly(0.0)
        fats = _Fat(shadow, unmeasured, spot, guess, posterior, correction, readings) if fat else None
        spill = _spill(correction) if is_breast and saturated is None else []
        tried = []
        tubes: Sequence[tuple[float, XRay | None]] = priors.tubes
        for probability, each in tubes or [(1.0, None)]:
            rows = [*heights, *spill, *(fats.measurements(each) if fats else [])]
            found = combine(beliefs, rows)
            found = combine(beliefs | {"slope": _TILT[:1]}, rows) if found.values["slope"] < 0 else found
            tried.append((found.log_evidence + math.log(probability), found, each))
        _, posterior, tube = max(tried, key=lambda each: each[0])
        if not priors.has_air.all():
            uneven = _uneven_exposure(shadow, guess, uneven, priors.has_air)
        last, guess = guess, _guess(posterior, tube, spot, uneven)
        if _change_mm(last, guess) < _SETTLED_MM and (round_ or saturated is None):
            break
    if saturated is not None:
        readings.under(guess)  # for the rim under the last guess
    is_compressed = shadow.could_be_compressed(guess.thickness_mm)
    return Estimate(guess, posterior, is_breast, is_compressed, readings.applied(scan, saturated, guess))


def _trusted(belief: Belief, doubt: float) -> Belief:
    """With the chance of each error multiplied by `doubt`."""
    return [belief[0], *(each._replace(probability=doubt * each.probability) for each in belief[1:] if doubt)]


def _guess(posterior: Posterior, tube: XRay | None, spot: Paddle, uneven: np.ndarray) -> Guess:
    values = posterior.values
    thickness = float(np.clip(values["thickness"], 5, 200)) + spot.spot_depth_mm
    paddle = replace(spot, slope=max(values["slope"], 0.0))
    xray = tube and _with_settings(tube, values["kvp"], values["scatter"]).completed(thickness)
    return Guess(thickness, values["support"], paddle, xray, values["offset"], uneven + values["blank"])


def _with_settings(tube: XRay, kvp: float, scatter: float) -> XRay:
    kvp = float(np.clip(round(kvp, 2), *KVP_RANGES[tube.anode or ""]))
    scatter = scatter if scatter == tube.scatter_scale else float(np.clip(round(scatter, 3), _LEAST_SCATTER, 3))
    return replace(tube, kvp=kvp, scatter_scale=scatter, grid=tube.grid if scatter == tube.scatter_scale else None)


def _fat_logarithm(xray: XRay | None, fat_mm: float, scatter_ratio: float) -> float:
    """What a ray through fat measures, where scatter without a grid would be `scatter_ratio` times the primary."""
    if xray is None:
        return FAT_PER_MM * fat_mm
    primary = float(Beam.of(xray).logarithm(FAT_PER_MM * fat_mm, fat_mm - _SKINS_MM))
    return primary - math.log1p(xray.scatter_scale * scatter_ratio * bool(xray.scatter))


def _shows_scatter(readings: Readings, guess: Guess) -> bool:
    shadow, correction = readings.under(guess)
    spill = _spill(correction) if shadow.is_breast(guess.thickness_mm) and not readings.saturation else []
    return any(row.belief[0].value > _SOME_SCATTER for row in spill)


def _first_blank(readings: Readings, guess: Guess) -> float:
    views = readings.scan.projections[readings.shares < 0.01]
    expected = _fat_logarithm(guess.xray, _USUAL_DENSITY * guess.thickness_mm, 0.011 * guess.thickness_mm)
    return max(expected - float(views[views > 0.5 * views.median()].quantile(0.4)), 0.0) if len(views) else 0.0


def _heights(shadow: Shadow, guess: Guess, spot: Paddle, is_measured: np.ndarray, is_breast: bool) -> list[Measurement]:
    """The object's middle lies half its thickness above the support, and so falls half as fast as the paddle."""
    known = np.isfinite(shadow.heights_mm)
    if known.sum() * PIXEL_MM**2 < 300 or shadow.heights_mm[known].mean() < 0:  # as when the views are reversed
        return []
    known &= shadow.depth_mm >= min(0.35 * guess.thickness_mm, float(np.median(shadow.depth_mm[known])))
    _, y, x = shadow.points_mm[known].T
    heights, middle = shadow.heights_mm[known] - (spot.spot_depth_mm - spot.drop_mm(y, x)) / 2, float(y.mean())
    edge = shadow.inside & is_measured & scipy.ndimage.binary_dilation(~is_measured)
    guessed = min(float(np.median(shadow.upright[edge])) / shadow.usual, 1.0) if edge.any() else 0.0
    error = 0.2 + guess.thickness_mm * math.hypot(_HEIGHT_ERROR / 2, _RIM_ERROR * guessed**3)
    rows = [Measurement({"support": 1, "thickness": 0.5, "slope": -middle / 2}, measured(heights.mean(), error, 0.04))]
    if is_breast and np.ptp(y) > 15:
        error = _TILT_ERROR * guess.thickness_mm / (np.ptp(y) + 0.35 * guess.thickness_mm)
        rows.append(Measurement({"slope": 1}, measured(-2 * np.polyfit(y, heights, 1)[0], error, 0.04)))
    return rows


def _spill(correction: Correction | None) -> list[Measurement]:
    if correction is None or correction.spill is None:
        return []
    scale = correction.spill * correction.beam.xray.scatter_scale
    return [Measurement({"scatter": 1}, measured(scale, 0.08 + 0.15 * abs(scale), 0.03))]


class _Fat:
    """The fat level, as equations in the unknowns that are linear about the last guess."""

    def __init__(
        self,
        shadow: Shadow,
        unmeasured: np.ndarray,
        spot: Paddle,
        guess: Guess,
        last: Posterior,
        correction: Correction | None,
        readings: Readings,
    ) -> None:
        _, y, x = np.moveaxis(shadow.points_mm, -1, 0)
        fat_mm = np.where(shadow.tissue, shadow.upright / FAT_PER_MM, np.nan)
        # The tissue beside a spot paddle is pressed as flat as that under it.
        under_spot = guess.thickness_mm - guess.paddle.spot_depth_mm
        fat_mm *= under_spot / (under_spot + spot.spot_depth_mm - spot.drop_mm(y, x))
        self.level = fat_level(fat_mm, unmeasured, float(y[0, 0]), under_spot - guess.paddle.slope * 40)
        self.guess, self.last = guess, last.values
        scale = max(guess.xray.scatter_scale, _LEAST_SCATTER) if guess.xray else 1
        self.scatter_ratio = correction.scatter_ratio / scale if correction else 0.0
        self.blank = float(readings.blank.median()) * math.exp(self.last["blank"])

    def measurements(self, tube: XRay | None) -> list[Measurement]:
        """Under this tube, which need not be that of the last guess."""
        (level, rise), last, old = self.level.line_mm, self.last, self.guess.xray
        level = max(level, 2 * _SKINS_MM)

        def logarithm(more_mm: float = 0, more_kvp: float = 0, more_scatter: float = 0) -> float:
            xray = (
                tube and old and old.kvp and _with_settings(tube, old.kvp + more_kvp, old.scatter_scale + more_scatter)
            )
            return _fat_logarithm(xray.completed(level) if xray else None, level + more_mm, self.scatter_ratio)

        seen, here = _fat_logarithm(old, level, self.scatter_ratio), logarithm()
        per_mm = logarithm(more_mm=1) - here
        changes = {
            "blank": -1 - _BORROWED_SCATTER * self.scatter_ratio * (old.scatter_scale if old else 0),
            "offset": -math.exp(seen) / self.blank,
            "kvp": logarithm(more_kvp=0.5) - logarithm(more_kvp=-0.5),
            "scatter": (logarithm(more_scatter=0.1) - here) / 0.1,
        }
        slopes = {name: change / per_mm for name, change in changes.items()}
        value = level - _SKINS_MM + (seen - here) / per_mm + sum(slopes[name] * last[name] for name in slopes)
        (variance, shared), (_, rise_variance) = self.level.covariance
        # The level's error goes with that of its rise, so the level is measured for a given rise.
        lean, length = shared / rise_variance, self.level.length_mm
        error = math.sqrt(variance - lean * shared + _SKINS_DEVIATION_MM**2 + (_MODEL_ERROR * level) ** 2)
        slopes |= {"thickness": 1, "slope": lean * length - self.level.y_mm}
        return [
            Measurement(slopes, measured(value - lean * rise, error, 0.02)),
            Measurement({"slope": -length}, measured(rise, math.sqrt(rise_variance + 0.5**2), 0.03)),
        ]


def _uneven_exposure(shadow: Shadow, guess: Guess, last: np.ndarray, has_air: np.ndarray) -> np.ndarray:
    """The logarithm of each view's exposure over that of the views with air, or else over the mean.

    Every view must show the same tissue, so its level tells.
    """
    common = shadow.plateau & np.isfinite(shadow.views).all(0) & (shadow.depth_mm > 0.6 * guess.thickness_mm)
    if common.sum() < 50:
        return last
    levels = shadow.views[:, common].mean(1) / FAT_PER_MM
    logarithms = np.array([_fat_logarithm(guess.xray, level, 0) for level in levels])
    rays = shadow.points_mm[common].mean(0) - shadow.sources_mm
    found = last - (logarithms - logarithms[shadow.middle]) * np.linalg.norm(rays, axis=1) / np.abs(rays[:, 0])
    return np.asarray((found - found[has_air if has_air.any() else slice(None)].mean()) * ~has_air)


def _change_mm(last: Guess, guess: Guess) -> float:
    """About how far the change from one guess to the next moves the top or the fat level."""
    levels = [_fat_logarithm(each.xray, guess.thickness_mm, 0.5) / FAT_PER_MM for each in (last, guess)]
    return max(
        abs(guess.thickness_mm - last.thickness_mm) / 3,
        abs(guess.paddle.spot_depth_mm - last.paddle.spot_depth_mm) / 2,
        abs(guess.support_mm - last.support_mm) / 6,
        abs(guess.paddle.slope - last.paddle.slope) * 30,
        float(np.abs(guess.log_blanks - last.log_blanks).max()) / FAT_PER_MM / 2,
        abs(guess.offset - last.offset) / 30,
        abs(levels[1] - levels[0]) / 3,
    )
