"""The source of simulated cases."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import torch

from dbt_lightning.correction.beam.simulated import Noiseless, exposed, whole_field
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band
from dbt_lightning.models.ranges import Ranges, acquisition, anatomy, spanning
from dbt_lightning.physics.tissues import TissueTable
from dbt_lightning.scan import Detector, Scan, whole_binning
from dbt_lightning.simulation import (
    DEFAULT_PHOTONS,
    HeldOutLesionGenerator,
    LesionGenerator,
    Phantom,
    case_seed,
    random_breast,
)
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.simulation.breast import Recipe, with_specks
from dbt_lightning.simulation.detection import check_photons, pixels_per_bin
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.packing import packed, unpacked
from dbt_lightning.training.data.source import Draw
from dbt_lightning.xray import XRay

_WHOLE_VOXELS = 2**22  # with bands, a larger phantom is drawn only where the band needs it
_MANY_PIXELS = 2**17  # from here on, noise is worth drawing the fast way on a CPU too
_SURVEY_VOXELS = 40  # across
_SURVEYED: dict[str, Ranges] = {}  # for the later jobs of a sweep


class SimulatedScans(ScanData):
    """Streams scans of random phantoms with their labels. Override `phantom` and `vary` for your own objects and scans.

    Args:
        photons: per unbinned pixel in air. Each sample takes one of a list, and cases take them in turn.
        xray: the beam. A real one's scans are corrected, as a user's are.
        xray_errors: how wrong that correction's kVp, scatter, thickness and attenuation are. 1 is up to 1 kVp, 20%,
            2 mm and 5% either way.
        specks_per_cm3: scatter this many more calcifications in each phantom, so that a model learns to keep them.
        gland_percent: the least and the most gland in a breast, in place of its recipe's.
        calcifications: `test` leaves a breast's own out of training and validation.
        lesions: `realistic` replaces the uniform ellipsoids with `LesionGenerator`'s lesions, and in test cases with
            `HeldOutLesionGenerator`'s. Fat and gland then vary by a few percent.
        options: `num_workers`, and the arguments of `Source` and `Sampler`.
    """

    holds_users_data = False
    speck_radii_mm = (0.1, 0.3)
    range_samples = 24
    """How many phantoms `ranges` measures."""

    def __init__(
        self,
        geometry: Geometry,
        *,
        photons: float | list[float] | None = DEFAULT_PHOTONS,
        detector: Detector = Detector(),
        xray: XRay = XRay(),
        xray_errors: float = 1.0,
        recipe: Recipe = "lobular",
        tissues: TissueTable | None = None,
        specks_per_cm3: float = 0.0,
        gland_percent: tuple[float, float] | None = None,
        calcifications: Literal["all", "test"] = "all",
        lesions: Literal["simple", "realistic"] = "simple",
        **options: Any,
    ) -> None:
        super().__init__(geometry, **options)
        if not 0 <= xray_errors <= 4 or specks_per_cm3 < 0:
            raise InputError("data.xray_errors must be from 0 to 4, and data.specks_per_cm3 must be 0 or more.")
        if gland_percent and not 0 < gland_percent[0] <= gland_percent[1] < 100:
            raise InputError(f"data.gland_percent must be two rising numbers from 0 to 100, not {list(gland_percent)}.")
        check_beam(xray, geometry)
        self.levels = [*(photons or [0])] if isinstance(photons, list | tuple) else [photons]
        for level in self.levels:
            check_photons(level)
        self.detector, self.xray, self.xray_errors = detector, xray, xray_errors
        self.recipe, self.tissues, self.specks_per_cm3 = recipe, tissues, specks_per_cm3
        self.gland_percent, self.calcifications, self.lesions = gland_percent, calcifications, lesions

    def phantom(self, seed: tuple[int, ...]) -> Phantom:
        """The object for a seed. It must depend on nothing else."""
        return random_breast(
            self.geometry, seed, recipe=self.recipe, table=self.tissues, gland_percent=self.gland_percent
        )

    def phantom_of(self, draw: Draw) -> Phantom:
        """`phantom`, unless the object is to fit the geometry that was drawn."""
        return self.phantom(draw.subject)

    def given_geometry(self, geometry: Geometry) -> Geometry:
        """The part of it that the model gets to see."""
        return geometry

    def _placed(self, draw: Draw) -> tuple[Phantom, Geometry]:
        """A 2D geometry takes a random slice of a counted subject."""
        phantom, geometry = self.phantom_of(draw), draw.geometry
        if geometry.is_2d and self.subjects and phantom.extent_y_mm:
            low, high = phantom.extent_y_mm
            z, _, x = geometry.volume_center_mm
            y = low + (high - low) * np.random.default_rng(draw.variant).uniform(0.02, 0.85)
            geometry = geometry.with_grid(Grid(geometry.volume_shape, geometry.voxel_mm, (z, y, x)))
        if self.lesions == "realistic":
            generator = HeldOutLesionGenerator if self._is_tested(draw.subject) else LesionGenerator
            found = generator((*draw.variant, 32)).findings(phantom, geometry.grid)
            phantom = phantom.with_lesions(found).with_variation(seed=draw.subject)
        if self.calcifications == "test" and not self._is_tested(draw.subject):
            phantom = phantom.with_lesions([lesion for lesion in phantom.lesions if lesion.kind == "mass"])
        if self.specks_per_cm3:
            rng = np.random.default_rng((*draw.variant, 3))
            phantom = with_specks(phantom, geometry, self.specks_per_cm3, self.speck_radii_mm, rng)
        return phantom, geometry

    def _is_tested(self, subject: tuple[int, ...]) -> bool:
        return subject[0] in self.subjects["test"] if self.subjects else subject == case_seed("test", subject[0])

    def clean(self, draw: Draw) -> Scan:
        """The labelled scan at one energy, before noise."""
        return replace(project_phantom(*self._placed(draw), self.detector), geometry=draw.geometry)

    def noiseless(self, draw: Draw, *, cached: bool = False) -> Noiseless:
        """`clean` under the beam, with the correction that it will get."""
        whole = whole_field(draw.geometry, None if self.xray.is_ideal else draw.field)
        geometries = [draw.geometry] if whole is draw.geometry else [draw.geometry, whole]

        def make() -> list[Scan]:
            if self.xray.is_ideal:
                return [replace(self.clean(draw), xray=self.xray)]
            exposure, scan = exposed(self.phantom_of(draw), self.clean(draw), self.xray, draw.variant, draw.field)
            return [scan, exposure.whole][: len(geometries)]

        if cached and self.cache_dir:
            scans = unpacked(self.stored(draw, "noiseless", lambda: packed(*make())), *geometries)
        else:
            scans = make()
        if self.xray.is_ideal:
            return Noiseless(scans[0])
        return Noiseless.with_correction(scans[0], scans[-1], draw.variant, self.xray_errors)

    def _remembered(self, draw: Draw, band: Band | None) -> Noiseless:
        return self.memory.get(("noiseless", draw), partial(self.noiseless, draw, cached=True)).within(band)

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        """The scan that a model is given, with the label that it should give."""
        return self._remembered(draw, band).measured(photons, self.detector, rng)

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Any:
        if type(self).measured is not SimulatedScans.measured or not photons:
            return super().deferred(draw, photons, rng, band)
        return partial(_measured_on, self._remembered(draw, band), photons, self.detector, rng)

    def whole(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        if draw.field is None:
            return super().whole(draw, photons, rng)
        coarse = draw._replace(geometry=draw.field.binned(whole_binning(draw.field)))
        return replace(self._remembered(coarse, None).measured(photons, self.detector, rng), label=None, lesions=())

    def identity(self) -> tuple[Any, ...]:
        return (
            type(self).__name__,
            self.geometry.to_dict(),
            self.levels,
            self.detector,
            self.recipe,
            self.tissues,
            self.specks_per_cm3,
            self.band_only,
            *(() if self.gland_percent is None else (tuple(self.gland_percent),)),
            *(() if self.calcifications == "all" else (self.subjects and self.subjects["test"],)),
            *(() if self.lesions == "simple" else (self.lesions, self.subjects and self.subjects["test"])),
            *(() if self.xray.is_ideal else (self.xray, self.xray_errors)),
        )

    @cached_property
    def ranges(self) -> Ranges:
        """The attenuation, thickness, arc and dose of the training stream, however little of it a run gets through."""
        is_ours = type(self).__module__.startswith("dbt_lightning.")  # a user's `identity` may leave settings out
        key = repr((self.identity(), self.subjects, self.range_samples))
        if not is_ours or key not in _SURVEYED:
            _SURVEYED[key] = spanning(found for index in range(self.range_samples) for found in self._survey(index))
        return _SURVEYED[key]

    def _survey(self, index: int) -> Iterator[dict[str, float]]:
        """What one phantom shows in a few coarse views."""
        geometry = self.vary(np.random.default_rng((index, 16))) if index else self.geometry
        given = self.given_geometry(geometry)
        yield from (acquisition(given, level and level * pixels_per_bin(given)) for level in self.levels)
        coarse = geometry.binned(math.ceil(geometry.volume_shape[2] / _SURVEY_VOXELS))
        upright = [int(np.abs(coarse.angles_deg).argmin())]
        coarse = coarse.select_views(slice(None, None, math.ceil(coarse.views / 4)) if coarse.is_ct else upright)
        phantom, placed = self._placed(self.training_draw((index, 0, 16), coarse))
        yield (found := anatomy(project_phantom(phantom.with_lesions(()), placed)))
        if geometry.is_2d and "thickness_mm" in found and not index:
            # A slice near the nipple may be half as thick as its breast, too rarely for so few samples to show.
            yield {"attenuation_per_mm": 0.55 * found["attenuation_per_mm"]}

    @property
    def band_only(self) -> int | None:
        return self.band_rows if self.geometry.grid.voxels > _WHOLE_VOXELS else None


SIMULATION_KEYS = set(inspect.signature(SimulatedScans.__init__).parameters) - {"self", "geometry", "options"}


def _measured_on(clean: Noiseless, photons: float, detector: Detector, rng: np.random.Generator, device: Any) -> Scan:
    on_device = torch.device(device).type != "cpu" or clean.scan.projections.numel() >= _MANY_PIXELS
    return replace(clean, scan=clean.scan.to(device)).measured(photons, detector, rng, on_device=on_device)
