"""Finding muscle and saline, which attenuate as gland does, by their outline.

Either is a solid, even body at the chest wall with one long smooth edge, where gland is ragged. The search is a
randomised Hough transform: of many curves, it keeps the one that the gradient crosses most consistently.
"""

from collections.abc import Callable

import numpy as np
from matplotlib.path import Path

from dbt_lightning.analysis.density.columns import Columns

_POINTS, _FEW_POINTS = 48, 10
_SEARCHES, _DRAWS, _SCREENED, _KEPT, _CHILDREN, _ROUNDS = 6, 10_000, 1500, 30, 12, 14
_SOLID = 0.75  # on a scale from fat, 0, to gland, 1
_LEAST_SALINE = 1.02  # on that scale, saline is 1.08
_FAINT_PER_MM = 0.008  # a gradient on that scale whose direction says little
_BY_CHANCE = 0.2  # the coherence that a curve must beat to gain by being longer
_INSIDE_MM, _RIM_MM, _NEAR_WALL_MM = 6.0, 3.0, 12.0
_SHORTEST_MM, _LEAST_MUSCLE_MM2, _LEAST_IMPLANT_MM2 = 35.0, 150.0, 500.0

Curves = Callable[[np.ndarray, int], np.ndarray]
"""From (curve, parameter), each from 0 to 1, and a count, to (curve, point) as x + iy in mm, running anticlockwise."""


class EdgeFinder:
    """It searches a breast's (y, x) maps, apart from the pixels that are `excluded`."""

    def __init__(self, columns: Columns, levels: tuple[float, float], excluded: np.ndarray) -> None:
        fat, gland = levels
        self.columns, self.pixel_mm = columns, columns.voxel_mm[1:]
        thick = columns.thickness_mm > 0.3 * columns.thickness_mm.max()
        self.usable, weights = (columns.distance_mm(~thick) > _RIM_MM) & ~excluded, thick & ~excluded
        self.mean, self.peak = ((image - fat) / (gland - fat) for image in (columns.mean, columns.peak))
        self.is_solid = self.usable & (columns.blurred(self.peak, weights, 1.0) > _SOLID)
        both = (self.mean + self.peak).clip(max=3) / 2
        # The wide blur takes out the gland's slow fall toward the skin, which would pass for an edge.
        detail = columns.blurred(both, weights, 0.8) - columns.blurred(both, weights, 4.0)
        down, across = np.gradient(detail, *self.pixel_mm)
        self.fall = self.usable * -(across + 1j * down) / np.sqrt(across**2 + down**2 + _FAINT_PER_MM**2)
        rows, cols = np.nonzero(thick)
        self.near_wall = slice(round((_NEAR_WALL_MM + _INSIDE_MM) / self.pixel_mm[0]))
        self.length_mm = (rows.max() + 1) * self.pixel_mm[0]
        self.left_mm, self.width_mm = cols.min() * self.pixel_mm[1], (np.ptp(cols) + 1) * self.pixel_mm[1]

    def muscle(self) -> np.ndarray | None:
        """The pixels between the chest wall and a line or gentle bow, if they hold a muscle."""

        def bows(parameters: np.ndarray, count: int) -> np.ndarray:
            slope, middle, bow = 2 * parameters.T[..., None] - 1
            along = np.linspace(0.5, -0.5, count) * self.width_mm
            y = (0.1 + 0.5 * middle) * self.length_mm + 1.2 * slope * along - 0.5 * bow * along**2 / self.width_mm
            return np.asarray(self.left_mm + self.width_mm / 2 + along + 1j * y)

        if not self._has_room(_LEAST_MUSCLE_MM2):
            return None
        curve = self._best(bows, 3, is_closed=False)
        region = self._enclosed(np.append(curve, curve.real[[-1, 0]] - 1000j))
        is_wedge = (self.usable & ~region)[0].sum() > 0.1 * self.usable[0].sum()
        is_found = self._is_body(curve, region, _LEAST_MUSCLE_MM2) and (is_wedge or self._leaves_gland(region))
        return region if is_found else None

    def oval(self) -> np.ndarray | None:
        """The pixels within an ellipse that the chest wall may cut, if they hold an implant."""

        def ellipses(parameters: np.ndarray, count: int) -> np.ndarray:
            size, x, y, aspect, skew = parameters.T[..., None]
            half_width = 16 * (max(self.width_mm, 40) / 32) ** size
            half_length = half_width * 2 ** (1.8 * aspect - 1)
            middle = _NEAR_WALL_MM * y + half_length * (1.6 * y - 0.6)
            angle = np.pi / 2 + np.linspace(-1, 1, count) * np.arccos((-middle / half_length).clip(-1, 1))
            across = half_width * (np.cos(angle) + 0.4 * (skew - 0.5) * np.sin(angle))
            return np.asarray(self.left_mm + x * self.width_mm + across + 1j * (middle + half_length * np.sin(angle)))

        if not self._has_room(_LEAST_IMPLANT_MM2):
            return None
        region = self._enclosed(curve := self._best(ellipses, 5, is_closed=True))
        is_found = self._is_body(curve, region, _LEAST_IMPLANT_MM2, _LEAST_SALINE) and self._leaves_gland(region)
        return region if is_found else None

    def _area_mm2(self, region: np.ndarray) -> float:
        return float(region.sum() * self.pixel_mm.prod())

    def _has_room(self, area_mm2: float) -> bool:
        """Whether a search can succeed: there is a solid patch at the chest wall, and something else beside it."""
        deep = self.columns.distance_mm(self.usable & ~self.is_solid) > _INSIDE_MM
        least = min(self._area_mm2(self.is_solid), self._area_mm2(self.usable & (self.mean < 0.85)))
        return least >= area_mm2 and bool((deep & self.usable)[self.near_wall].any())

    def _leaves_gland(self, region: np.ndarray) -> bool:
        """Whether there is gland elsewhere. A phantom's only dense tissue is its gland, however smooth it is."""
        rest = self.usable & (self.columns.distance_mm(region) > _INSIDE_MM)
        return self._area_mm2(rest & (self.peak > 0.25)) > 0.02 * self._area_mm2(rest)

    def _is_body(self, curve: np.ndarray, region: np.ndarray, least_mm2: float, least_level: float = _SOLID) -> bool:
        """An edge must be beyond doubt, or else plain and with less texture behind it than gland has in front of it."""
        depth, height = self.columns.distance_mm(~region), self.columns.distance_mm(region)
        inner, outer = self.usable & (depth > 3), self.usable & (height > 1)
        deep, front = inner & (depth > 5), outer & (height < 6)
        if self._area_mm2(inner) < least_mm2 or not (deep.any() and front.any()) or self.is_solid[deep].mean() < 0.95:
            return False
        lengths, _, crossing = self._along(np.interp(np.arange(0, len(curve) - 1, 0.1), range(len(curve)), curve))
        coherence = float(np.average(crossing, weights=lengths + 1e-9))
        step = self.mean[inner & (depth < 7)].mean() - self.mean[front].mean()
        smooth = self.columns.blurred(self.mean, self.usable, 0.8)
        texture = np.abs(smooth - self.columns.blurred(smooth, self.usable, 2.0))
        is_even = texture[deep].mean() < 0.7 * texture[outer & (height < 12)].mean()
        is_minor = (self.usable & region).sum() < 0.5 * self.usable.sum()  # a dense breast's whole gland is even too
        is_likely = is_even and is_minor and np.median(self.peak[deep]) > least_level
        return bool((coherence > 0.65 and step > 0.3) or (coherence > 0.4 and step > 0.15 and is_likely))

    def _at(self, image: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A map's nearest values, and 0 outside it."""
        rows = (points.imag / self.pixel_mm[0] + 1).astype(int).clip(0, image.shape[0] + 1)
        cols = (points.real / self.pixel_mm[1] + 1).astype(int).clip(0, image.shape[1] + 1)
        return np.asarray(np.pad(image, 1).take(rows * (image.shape[1] + 2) + cols))

    def _along(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point, the usable length that it stands for, its outward normal, and the gradient's coherence.

        That is 1 where the attenuation falls straight across the curve, and 0 on average where it falls at random.
        """
        steps = np.gradient(curves, axis=-1)
        lengths = np.abs(steps)
        normals = -1j * steps / lengths
        crossing = (self._at(self.fall, curves) * normals.conj()).real
        return lengths * self._at(self.usable, curves), normals, crossing * np.abs(crossing)

    def _scores(self, curves: np.ndarray, is_closed: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each curve, the evidence in mm of edge, and the share of its length that cannot be a solid body's."""
        lengths, normals, coherence = self._along(curves)
        inner = curves - _INSIDE_MM * normals
        wrong_mm = (lengths * self._at(self.usable & ~self.is_solid, inner)).sum(-1)
        total = lengths.sum(-1)
        if is_closed:  # an implant lies within the breast, while a muscle runs out of it
            wrong_mm += np.abs(np.gradient(curves, axis=-1)).sum(-1) - total
        wrong_mm += 1000 * ((total < _SHORTEST_MM) | ~self._at(self.is_solid, inner).any(-1))
        return (lengths * (coherence - _BY_CHANCE)).sum(-1) - wrong_mm, wrong_mm / total.clip(1)

    def _best(self, curves: Curves, dimensions: int, is_closed: bool) -> np.ndarray:
        """Random draws, of which the best are varied by ever smaller steps.

        Each search draws from its own range of the first parameter. In a single one, an early lead would crowd out all
        other shapes.
        """
        rng, best = np.random.default_rng(0), []
        for search in range(_SEARCHES):
            parameters = rng.random((_DRAWS if is_closed else _SCREENED, dimensions))
            parameters[:, 0] = (search + parameters[:, 0]) / _SEARCHES
            parameters = parameters[np.argsort(self._scores(curves(parameters, _FEW_POINTS), is_closed)[1])[:_SCREENED]]
            for step in np.geomspace(0.06, 0.003, _ROUNDS):
                kept = parameters[np.argsort(-self._scores(curves(parameters, _POINTS), is_closed)[0])[:_KEPT]]
                varied = kept + rng.normal(0, step, (_CHILDREN, *kept.shape))
                parameters = np.concatenate([kept, *varied]).clip(0, 1)
            best.append(parameters[0])
        found = curves(np.array(best), _POINTS)
        return np.asarray(found[self._scores(found, is_closed)[0].argmax()])

    def _enclosed(self, outline: np.ndarray) -> np.ndarray:
        centres = (np.indices(self.usable.shape).reshape(2, -1).T + 0.5) * self.pixel_mm
        inside = Path(np.column_stack([outline.imag, outline.real])).contains_points(centres)
        return np.asarray(inside.reshape(self.usable.shape))
