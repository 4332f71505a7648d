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

from dbt_lightning.correction.counts.detector_range import CLIPPED
from dbt_lightning.correction.exposure.beliefs import Belief, Posterior, combine, exactly, measured, stated
from dbt_lightning.correction.exposure.measurements import (
    FatEquations,
    fat_logarithm,
    from_heights,
    from_spill,
    gland_deviation,
    uneven_exposure,
    with_settings,
)
from dbt_lightning.correction.exposure.readings import Guess, Readings
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM
from dbt_lightning.correction.exposure.spot import spot_paddle
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

_ROUNDS, _SETTLED_MM = 6, 0.25
_DOUBT_WITHOUT_FAT = 0.05  # the height alone cannot tell a wrong thickness from a wrong support
_TILT = stated(0.0, "as the views show no tilt", (0.45, 0.07))
_SOME_SCATTER = 0.18  # of the full amount: less may be what is left of an uneven field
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
    gland_deviation: float | None
    """The standard deviation that all this leaves in a breast's share of gland. None if the fat was not read."""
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
        heights = from_heights(shadow, guess, spot, ~unmeasured, is_breast)
        fat = is_breast and (tube is not None or not is_blank_known)
        beliefs["thickness"] = _trusted(priors.thickness, 1.0 if fat else _DOUBT_WITHOUT_FAT * is_breast)
        beliefs["slope"] = _TILT if is_breast and not spot.spot_depth_mm else exactly(0.0)
        fats = FatEquations(shadow, unmeasured, spot, guess, posterior, correction, readings) if fat else None
        spill = from_spill(correction) if is_breast and saturated is None else []
        tried = []
        tubes: Sequence[tuple[float, XRay | None]] = priors.tubes
        for probability, each in tubes or [(1.0, None)]:
            rows = [*(fats.measurements(each) if fats else []), *heights, *spill]
            found = combine(beliefs, rows)
            found = combine(beliefs | {"slope": _TILT[:1]}, rows) if found.values["slope"] < 0 else found
            tried.append((found.log_evidence + math.log(probability), found, each, rows))
        _, posterior, tube, rows = max(tried, key=lambda each: each[0])
        if not priors.has_air.all():
            uneven = uneven_exposure(shadow, guess, uneven, priors.has_air)
        last, guess = guess, _guess(posterior, tube, spot, uneven)
        if _change_mm(last, guess) < _SETTLED_MM and (round_ or saturated is None):
            break
    if saturated is not None:
        readings.under(guess)  # for the rim under the last guess
    is_compressed = shadow.could_be_compressed(guess.thickness_mm)
    in_gland = gland_deviation(rows[0], posterior, guess.thickness_mm) if fats else None
    return Estimate(guess, posterior, is_breast, is_compressed, in_gland, readings.applied(scan, saturated, guess))


def _trusted(belief: Belief, doubt: float) -> Belief:
    """With the chance of each error multiplied by `doubt`."""
    return [belief[0], *(each._replace(probability=doubt * each.probability) for each in belief[1:] if doubt)]


def _guess(posterior: Posterior, tube: XRay | None, spot: Paddle, uneven: np.ndarray) -> Guess:
    values = posterior.values
    thickness = float(np.clip(values["thickness"], 5, 200)) + spot.spot_depth_mm
    paddle = replace(spot, slope=max(values["slope"], 0.0))
    xray = tube and with_settings(tube, values["kvp"], values["scatter"]).completed(thickness)
    return Guess(thickness, values["support"], paddle, xray, values["offset"], uneven + values["blank"])


def _shows_scatter(readings: Readings, guess: Guess) -> bool:
    shadow, correction = readings.under(guess)
    spill = from_spill(correction) if shadow.is_breast(guess.thickness_mm) and not readings.saturation else []
    return any(row.belief[0].value > _SOME_SCATTER for row in spill)


def _first_blank(readings: Readings, guess: Guess) -> float:
    views = readings.scan.projections[readings.shares < 0.01]
    expected = fat_logarithm(guess.xray, _USUAL_DENSITY * guess.thickness_mm, 0.011 * guess.thickness_mm)
    return max(expected - float(views[views > 0.5 * views.median()].quantile(0.4)), 0.0) if len(views) else 0.0


def _change_mm(last: Guess, guess: Guess) -> float:
    """About how far the change from one guess to the next moves the top or the fat level."""
    levels = [fat_logarithm(each.xray, guess.thickness_mm, 0.5) / FAT_PER_MM for each in (last, guess)]
    return max(
        abs(guess.thickness_mm - last.thickness_mm) / 3,
        abs(guess.paddle.spot_depth_mm - last.paddle.spot_depth_mm) / 2,
        abs(guess.support_mm - last.support_mm) / 6,
        abs(guess.paddle.slope - last.paddle.slope) * 30,
        float(np.abs(guess.log_blanks - last.log_blanks).max()) / FAT_PER_MM / 2,
        abs(guess.offset - last.offset) / 30,
        abs(levels[1] - levels[0]) / 3,
    )
