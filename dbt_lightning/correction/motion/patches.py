"""The simplest displacement that the evidence calls for: a few smooth patches, each with its own course in time.

Patches are added one at a time for as long as one has a large Bayes factor (orthogonal matching pursuit). The first is
the whole breast. So a still breast gets no displacement, and the still parts of a moving one get no noise.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from dbt_lightning.correction.motion.likelihood import Evidence
from dbt_lightning.correction.motion.midplane import Midplane

_WIDTHS_MM = (6.0, 9.0, 14.0, 22.0, 36.0)  # the standard deviations of Gaussian patches
_RAMP_MM = 40.0  # over which a patch that turns or stretches the breast rises by 1
# The priors from which a patch chooses: how far it creeps over the sweep, and how far it wanders besides. The last is
# for the whole breast alone.
_PRIORS_MM = np.array([(0.7, 0.01), (0.7, 0.3), (1.0, 1.0), (3.0, 3.0)])
_FOR_A_PLACE = 6.0  # is taken off a patch's log Bayes factor, since it is the best of many
_MOST_PATCHES = 10
# Errors that no amount of tissue averages out: in each view, in a patch's creep, and as a share of the parallax.
_BIAS_MM, _BIAS_SAMPLES, _CREEP_BIAS_SAMPLES, _CURVED_BIAS = 0.01, 0.015, 0.17, 0.005

Chosen = dict[int, int]
"""The prior of each patch that is in the fit. Patch 0 is the whole breast."""


class Displacement(NamedTuple):
    """Along y or along x, as a sum of patches of which the first is the whole breast."""

    courses_mm: np.ndarray
    """(view, patch)"""
    shapes: np.ndarray
    """(patch, cell y, cell x)"""

    @property
    def field_mm(self) -> np.ndarray:
        return np.tensordot(self.courses_mm, self.shapes, 1)

    @property
    def local_mm(self) -> np.ndarray:
        return np.tensordot(self.courses_mm[:, 1:], self.shapes[1:], 1)


class Patches:
    """The linear problem along y (`axis` 0) or x (1), from the evidence of views that had `field_mm` undone."""

    def __init__(self, plane: Midplane, axis: int, evidence: Evidence, field_mm: np.ndarray, *, local: bool) -> None:
        self.weight = evidence.weight + 1e-12
        self.courses, self.information, self.bias, self.local_bias = _courses(
            plane, axis, evidence.information, self.weight
        )
        self.priors = np.repeat(_PRIORS_MM**2, (1, len(self.bias) - 1), axis=1)
        # In a strip that is narrower than the parallax, the views show different tissue.
        is_wide = (self.weight > 0.05).any(0).sum() * plane.cell_mm[1] > 0.8 * plane.depth_mm * np.ptp(plane.parallax)
        self.profiles = _profiles(plane, self.weight)[: None if local and is_wide else 1]
        counts = [(1, len(y), len(x)) for y, x in self.profiles]
        origins = np.concatenate(
            [np.add(np.argwhere(np.ones(count)), (kind, 0, 0)) for kind, count in enumerate(counts)]
        )
        # A Gaussian whose centre lies outside the tissue would be known only by its tail.
        self.kept = np.ones(len(origins), bool)
        seen, whole = self._products(np.stack([self.weight > 0.05, np.ones_like(self.weight)]), 2)
        self.kept = (seen > 0.6 * whole) | np.array([len(y) * len(x) == 1 for y, x in self.profiles])[origins[:, 0]]
        self.origins, self.areas = origins[self.kept], self._products(self.weight[None], 2)[0]
        # What the score would be if nothing had been undone.
        score = evidence.score + np.tensordot(evidence.information, field_mm, 1) * self.weight
        self.scores = self._products(np.tensordot(self.courses.T, score, 1))
        self.depth_mm = np.zeros(len(self.courses))
        """(view,): the steady drift along x that centres the tissue between the plates. It is no sign of motion."""
        if axis == 1:
            self.depth_mm = self.courses[:, 0] * self.scores[0, 0] / (self.information[0] * self.areas[0] + 0.01)
            self.priors[:, 0] = 1e-12

    def displacement(self, least: float, *, keep_whole: bool) -> Displacement:
        """Each of its patches has at least this log Bayes factor, given the others."""
        whole = self._factors({}, [0])[0][:, 0]
        chosen = {0: len(whole) - 1}
        if len(self.areas) > 1:
            # A shift of the whole explains part of any patch's motion, and the reverse, so both orders are tried.
            first = {0: int(whole.argmax())}
            with_whole = self._pursued(first, whole.max(), least)
            without = self._pursued({}, 0, least) if whole.max() > 0 else with_whole
            chosen = with_whole[0] if with_whole[1] >= without[1] or first[0] > 1 else {0: 0} | without[0]
        for patch in list(chosen)[keep_whole:][::-1]:  # later ones may have made it needless
            others = {other: prior for other, prior in chosen.items() if other != patch}
            chosen = chosen if self._factors(others, [patch])[1][0] >= least else others
        courses, patches = self.courses @ self._amounts(chosen)[0], list(chosen)
        if 0 not in chosen:
            courses, patches = np.pad(courses, ((0, 0), (1, 0))), [0, *patches]
        return Displacement(courses, self._shapes(patches))

    def _pursued(self, chosen: Chosen, total: float, least: float) -> tuple[Chosen, float]:
        """With the best patch added for as long as there is a good one, and the sum of their log Bayes factors."""
        cautious = self._factors(chosen, np.s_[:])[1]
        # A patch that explains nothing at first is not tried again, which spares most of the work.
        hopeful = np.flatnonzero(cautious > -_FOR_A_PLACE).tolist() if cautious.max() >= least else []
        while len(chosen) < _MOST_PATCHES and (hopeful := [patch for patch in hopeful if patch not in chosen]):
            factors, cautious = self._factors(chosen, hopeful)
            if cautious.max() < least:
                break
            prior, best = divmod(int(np.where(cautious < least, -np.inf, factors[:-1]).argmax()), len(cautious))
            chosen, total = chosen | {hopeful[best]: prior}, total + factors[prior, best]
        return chosen, total

    def _amounts(self, chosen: Chosen) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean (course, chosen patch), and the overlaps (chosen patch, any patch)."""
        patches = list(chosen)
        overlaps = self._products(self._shapes(patches) * self.weight)
        # The whole breast's shift is not shrunk for bias, since patches would take up what that left.
        doubt = np.outer(self.information * self.bias, self.areas[patches] * np.not_equal(patches, 0))
        damping = (1 + doubt) / self.priors[[*chosen.values()]].T
        normal = self.information[:, None, None] * overlaps[:, patches] + np.eye(len(patches)) * damping[..., None]
        return np.linalg.solve(normal, self.scores[:, patches, None])[..., 0], overlaps

    def _factors(self, chosen: Chosen, patches: list[int] | slice) -> tuple[np.ndarray, np.ndarray]:
        """The log Bayes factors (prior, patch) for one more patch, and the best prior's if bias is allowed for."""
        amounts, overlaps = self._amounts(chosen)
        inverse, overlaps, areas = np.linalg.pinv(overlaps[:, list(chosen)]), overlaps[:, patches], self.areas[patches]
        new = (areas - (overlaps * (inverse @ overlaps)).sum(0)).clip(0.02 * areas)
        noise, is_local = 1 / (self.information[:, None] * new), self.origins[patches, 0] > 0
        estimates = (self.scores[:, patches] - self.information[:, None] * (amounts @ overlaps)) * noise

        def factors(variances: np.ndarray) -> np.ndarray:
            ratios = self.priors[..., None] / variances
            terms = estimates**2 / variances * ratios / (1 + ratios) - np.log1p(ratios)
            return np.asarray(terms.sum(1) / 2 - _FOR_A_PLACE * is_local)

        bias = self.bias[:, None] * areas / new + np.outer(self.local_bias, is_local)
        return factors(noise), factors(noise + bias).max(0)

    def _shapes(self, patches: list[int]) -> np.ndarray:
        pairs = [(self.profiles[kind][0][y], self.profiles[kind][1][x]) for kind, y, x in self.origins[patches]]
        return np.reshape([np.outer(*pair) for pair in pairs], (-1, *self.weight.shape))

    def _products(self, maps: np.ndarray, power: int = 1) -> np.ndarray:
        """(map, patch), for maps (map, cell y, cell x)."""
        products = [(y**power @ maps @ x.T**power).reshape(len(maps), len(y) * len(x)) for y, x in self.profiles]
        return np.asarray(np.concatenate(products, 1)[:, self.kept])


def _profiles(plane: Midplane, weight: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each patch is a profile along y times one along x. A pair holds the profiles (centre, cell) of one kind."""

    def gaussians(axis: int, width_mm: float) -> np.ndarray:
        places = plane.axes_mm[axis]
        centres = np.arange(places[0], places[-1], width_mm / 2.5)
        return np.asarray(np.exp(-(((places - centres[:, None]) / width_mm) ** 2) / 2))

    y, x = ((at[None] - np.average(at, weights=weight.sum(1 - n))) / _RAMP_MM for n, at in enumerate(plane.axes_mm))
    widest = np.sqrt(weight.sum() * plane.cell_mm.prod()) / 2
    widths = [width for width in _WIDTHS_MM if 2 * plane.sample_mm[1] < width < widest]
    pairs = [(gaussians(0, a), gaussians(1, b)) for a, b in product(widths, widths) if max(a, b) < 2 * min(a, b)]
    ramps = [(y, x**0), (y**0, x)] if widest > _WIDTHS_MM[1] else []
    return [(y**0, x**0), *ramps, *pairs]


def _courses(plane: Midplane, axis: int, fisher: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, ...]:
    """Courses (view, course) about which the data tell independently, their information, and their squared biases.

    The first is a steady drift of 1 mm, and the others make up a random walk of that length. The first bias holds for
    every patch, and the second is added for all but the whole breast.
    """
    views = len(fisher)
    time, steps = np.linspace(-0.5, 0.5, views), np.diff(np.eye(views), axis=0)
    steady = plane.parallax / np.ptp(plane.parallax) if axis else time
    walks = np.linalg.pinv(steps) / np.sqrt(views - 1)
    walks -= np.outer(steady, steady @ fisher @ walks) / max(steady @ fisher @ steady, 1e-12)
    courses = np.column_stack([steady, walks @ np.linalg.eigh(walks.T @ fisher @ walks)[1][:, 1:]])
    inverse = np.linalg.pinv(courses)
    # Still tissue also moves a little in ways that the likelihood does not know: the beam is a cone, and the outline of
    # a round object slides over it.
    cone = (inverse @ plane.slopes[axis].reshape(views, -1) * plane.depth_mm / 4) ** 2 @ weight.ravel() / weight.sum()
    curves = (
        np.column_stack([4 * time**2, 8 * time**3, 2 * np.abs(time)]) * plane.depth_mm * np.ptp(plane.parallax) * axis
    )
    errors = np.column_stack(
        [_CURVED_BIAS * curves, max(_BIAS_MM, _BIAS_SAMPLES * plane.sample_mm[axis]) * np.eye(views)]
    )
    local = np.column_stack([4 * errors[:, :3], 2 * errors[:, 3:], _CREEP_BIAS_SAMPLES * plane.sample_mm[0] * steady])
    whole, local = (((inverse @ each) ** 2).sum(1) for each in (errors, local))
    return courses, (courses * (fisher @ courses)).sum(0).clip(1e-12), cone + whole, local
