"""Making the lesions that radiologists look for. One generator is for training, and another is kept for testing."""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, get_args

import numpy as np
import scipy

from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import real_numbers
from dbt_lightning.lesion import Kind, Lesion, Shape
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.simulation.random_draws import log_uniform
from dbt_lightning.simulation.shapes.capsules import random_directions, random_path

Margin = Literal["round", "lobulated", "spiculated", "stellate"]
Point = Sequence[float] | np.ndarray

_STEEL_PER_MM = 20.0  # at 20 keV
_MOST_DIAMETER_MM = 60.0
_MOST_SPECKS = 1000
_TRIES = 200  # to find a speck a place apart from the others, before its cluster is widened


class LesionGenerator:
    """Makes lesions at points (z, y, x) in mm, with sizes and shapes drawn from `rng`, which may be a seed.

    Put them into a phantom with `Phantom.with_lesions`, or into a scan with `insert_lesions`. A diameter is that of the
    sphere with the same volume. Models are trained on these lesions, so score them on `HeldOutLesionGenerator`'s.
    """

    held_out: ClassVar[bool] = False

    def __init__(self, rng: np.random.Generator | int | Sequence[int] = 0) -> None:
        self.rng = np.random.default_rng(rng)

    def mass(self, center_mm: Point, diameter_mm: float | None = None, margin: Margin | None = None) -> Lesion:
        """A mass, by default of 4 to 20 mm and with any margin. A "stellate" one has many fine spicules.

        Spicules reach up to 10 mm beyond its diameter.
        """
        margins = get_args(Margin)
        if margin not in (None, *margins):
            raise InputError(f"A mass has no margin '{margin}'. {suggest(str(margin), margins)}")
        stretch = np.exp(self.rng.normal(0, 0.1, 3))
        diameter_mm = log_uniform(self.rng, 4, 20) if diameter_mm is None else diameter_mm
        shape = margin or margins[self.rng.integers(len(margins))]
        return self._lesion("mass", center_mm, diameter_mm, shape, stretch / np.cbrt(stretch.prod()))

    def distortion(self, center_mm: Point, diameter_mm: float | None = None) -> Lesion:
        """An architectural distortion, by default of 15 to 35 mm: strands that converge on a point, with no mass there.

        In a phantom it also draws the surrounding tissue toward that point.
        """
        diameter_mm = self.rng.uniform(15, 35) if diameter_mm is None else diameter_mm
        return self._lesion("mass", center_mm, diameter_mm, "distortion")

    def asymmetry(self, center_mm: Point, diameter_mm: float | None = None) -> Lesion:
        """A focal asymmetry, by default of 10 to 30 mm: dense tissue with fat in it, and with no border of its own."""
        diameter_mm = self.rng.uniform(10, 30) if diameter_mm is None else diameter_mm
        return self._lesion("mass", center_mm, diameter_mm, "asymmetry")

    def speck(self, center_mm: Point, diameter_mm: float | None = None) -> Lesion:
        """An irregular calcification, by default of 0.1 to 1 mm."""
        diameter_mm = log_uniform(self.rng, 0.1, 1) if diameter_mm is None else diameter_mm
        return self._lesion("calcification", center_mm, diameter_mm, "irregular")

    def cluster(
        self,
        center_mm: Point,
        count: int | None = None,
        diameters_mm: tuple[float, float] = (0.1, 0.5),
        spread_mm: float | None = None,
        apart_mm: float = 0.5,
    ) -> list[Lesion]:
        """A cluster of `count` specks, by default 5 to 30, whose centres are at least `apart_mm` apart.

        They lie within `spread_mm` of the centre, by default 1.5 to 5 mm, or further out if they do not fit there.
        """
        count = int(self.rng.integers(5, 31)) if count is None else count
        spread_mm = self.rng.uniform(1.5, 5) if spread_mm is None else spread_mm
        if not (1 <= count <= _MOST_SPECKS and spread_mm > 0 and 0 <= apart_mm <= _MOST_DIAMETER_MM):
            raise InputError(
                f"A cluster needs 1 to {_MOST_SPECKS} specks, a spread_mm above 0, and an apart_mm from 0 to "
                f"{_MOST_DIAMETER_MM:g}. They are {count}, {spread_mm} and {apart_mm}."
            )
        offsets = np.zeros((0, 3))
        while len(offsets) < count:
            tried = spread_mm * self._points_in_cluster(_TRIES)
            free = tried[(np.linalg.norm(tried[:, None] - offsets, axis=-1) >= apart_mm).all(1)]
            offsets, spread_mm = np.concatenate([offsets, free[:1]]), spread_mm * (1 if len(free) else 1.1)
        return [self.speck(center_mm + offset, self.rng.uniform(*diameters_mm)) for offset in offsets]

    def line(
        self,
        center_mm: Point,
        length_mm: float | None = None,
        diameters_mm: tuple[float, float] = (0.15, 0.4),
        apart_mm: float = 0.6,
        branching: bool = False,
    ) -> list[Lesion]:
        """Specks `apart_mm` apart along a duct, by default 4 to 12 mm long. If they overlap, the line is solid."""
        length_mm = self.rng.uniform(4, 12) if length_mm is None else length_mm
        if not (length_mm > 0 and apart_mm > 0 and length_mm / apart_mm <= _MOST_SPECKS):
            raise InputError(f"A line needs a length_mm and an apart_mm above 0, for at most {_MOST_SPECKS} specks.")
        steps, direction = max(round(length_mm / apart_mm), 2), random_directions(1, self.rng, 0.3)[0]
        points = self._duct(center_mm - direction * length_mm / 2, direction, length_mm, steps)
        if branching:
            aside = direction + self.rng.choice([-1, 1]) * np.cross(direction, (1, 0, 0))
            points = np.concatenate([points, self._duct(points[steps // 2], aside, length_mm / 2, steps // 2)[1:]])
        return [self.speck(point, self.rng.uniform(*diameters_mm)) for point in points]

    def cast(self, center_mm: Point, length_mm: float | None = None, branching: bool = False) -> Lesion:
        """A fine linear calcification that fills a duct, by default 1 to 8 mm long."""
        length_mm = log_uniform(self.rng, 1, 8) if length_mm is None else length_mm
        return self._lesion("calcification", center_mm, length_mm, "branching" if branching else "linear")

    def coarse(self, center_mm: Point, diameter_mm: float | None = None) -> Lesion:
        """A coarse, popcorn-like calcification, by default of 1 to 5 mm."""
        diameter_mm = log_uniform(self.rng, 1, 5) if diameter_mm is None else diameter_mm
        return self._lesion("calcification", center_mm, diameter_mm, "lobulated")

    def vascular(self, center_mm: Point, length_mm: float | None = None) -> Lesion:
        """The calcified wall of an artery, by default 8 to 25 mm long."""
        length_mm = self.rng.uniform(8, 25) if length_mm is None else length_mm
        return self._lesion("calcification", center_mm, length_mm, "vascular")

    def clip(self, center_mm: Point, length_mm: float = 3.0) -> Lesion:
        """A biopsy clip of titanium wire."""
        return self._lesion("metal", center_mm, length_mm, "clip")

    def marker(self, center_mm: Point, diameter_mm: float = 1.5) -> Lesion:
        """A steel ball, as is taped to the skin to mark a lump or the nipple."""
        return self._lesion("metal", center_mm, diameter_mm, "ellipsoid", attenuation_per_mm=_STEEL_PER_MM)

    def findings(self, phantom: Phantom, grid: Grid) -> list[Lesion]:
        """A sample for one breast, all within `grid`: one or two masses, a cluster, a line and some single specks.

        One breast in four gets a distortion, and one in four an asymmetry.
        """
        makers: list[Callable[[Point], Lesion | list[Lesion]]] = []
        makers += [self.mass] * self.rng.integers(1, 3) + [self.speck] * self.rng.integers(2, 6)
        makers += [self.cluster, lambda at: self.line(at, branching=self.rng.random() < 0.5)]
        makers = [make for make in (self.distortion, self.asymmetry) if self.rng.random() < 0.25] + makers
        places = self.places(phantom, grid, len(makers), under_skin_mm=8)
        made = [make(place) for make, place in zip(makers, places, strict=False)]
        return [lesion for each in made for lesion in (each if isinstance(each, list) else [each])]

    def with_findings(self, phantom: Phantom, grid: Grid) -> Phantom:
        """The phantom with `findings` in place of its simulated lesions."""
        return phantom.with_lesions([*phantom.lesions * phantom.has_real_lesions, *self.findings(phantom, grid)])

    def places(self, phantom: Phantom, grid: Grid, count: int, under_skin_mm: float = 3.0) -> np.ndarray:
        """Random points (count, 3) in the phantom's tissue within `grid`. There are none if it has no tissue there.

        They lie so far under the surface, or in a smaller phantom half as far as its deepest tissue.
        """
        shape = np.ceil(grid.size_mm / 2)
        coarse = Grid(shape, grid.size_mm / shape, grid.center_mm)
        tissue = np.pad(phantom.background(coarse) > 0.015, ((1, 1), (0, 0), (1, 1)))
        depth = scipy.ndimage.distance_transform_edt(tissue, coarse.voxel_mm)[1:-1, :, 1:-1]
        inside = np.argwhere(depth > min(under_skin_mm + 1, depth.max() / 2))
        if not len(inside):
            return np.zeros((0, 3))
        return coarse.point_at(self.rng.choice(inside, count) + self.rng.uniform(-0.5, 0.5, (count, 3)))

    def _points_in_cluster(self, count: int) -> np.ndarray:
        """Within a unit ball that is flattened by compression, and denser toward the middle."""
        return np.asarray(random_directions(count, self.rng) * self.rng.random((count, 1)) ** 0.5 * (0.6, 1, 1))

    def _duct(self, start: np.ndarray, direction: np.ndarray, length_mm: float, steps: int) -> np.ndarray:
        return random_path(start, direction, length_mm, steps, 0.5, self.rng)

    def _lesion(
        self,
        kind: Kind,
        center_mm: Point,
        diameter_mm: float,
        shape: Shape,
        stretch: Point = (1, 1, 1),
        attenuation_per_mm: float | None = None,
    ) -> Lesion:
        if not 0 < diameter_mm <= _MOST_DIAMETER_MM:
            raise InputError(
                f"A lesion's size must be above 0 and at most {_MOST_DIAMETER_MM:g} mm, not {diameter_mm}."
            )
        center, radii = real_numbers("center_mm", center_mm, 3), tuple(np.multiply(stretch, diameter_mm / 2).tolist())
        held_out = self.held_out and shape in ("irregular", *get_args(Margin))
        return Lesion(kind, center, radii, shape, int(self.rng.integers(2**31)), held_out, attenuation_per_mm)


class HeldOutLesionGenerator(LesionGenerator):
    """The same kinds of lesion from other constructions, for testing only. No shipped model is trained on them.

    Masses are Gaussian random spheres with straight spicules, and specks are convex crystals. Clusters fill a ball
    evenly, and lines are parabolic arcs. The other kinds are those of `LesionGenerator`.
    """

    held_out = True

    def _points_in_cluster(self, count: int) -> np.ndarray:
        points = self.rng.uniform(-1, 1, (count, 3))
        return np.asarray(points[np.linalg.norm(points, axis=1) <= 1])

    def _duct(self, start: np.ndarray, direction: np.ndarray, length_mm: float, steps: int) -> np.ndarray:
        direction, share = direction / np.linalg.norm(direction), np.linspace(0, 1, steps + 1)[:, None]
        bow = np.cross(direction, (1, 0, 0)) * self.rng.uniform(-0.5, 0.5)
        return np.asarray(start + length_mm * share * (direction + (1 - share) * bow))
