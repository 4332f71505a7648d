"""The source of simulated cases."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Literal

import numpy as np
import torch

from dbt_lightning.correction.beam.simulated import Noiseless, exposed, whole_field
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band
from dbt_lightning.io.digests import digest
from dbt_lightning.models.ranges import Ranges, acquisition, anatomy, spanning
from dbt_lightning.scan import Detector, Scan, whole_binning
from dbt_lightning.simulation import DEFAULT_PHOTONS, HeldOutLesionGenerator, LesionGenerator, Phantom, VoxelPhantom
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.simulation.breast import with_specks
from dbt_lightning.simulation.detection import check_photons, pixels_per_bin
from dbt_lightning.simulation.exposure import check_beam
from dbt_lightning.training.data.packing import packed, unpacked
from dbt_lightning.training.data.scenes import RandomBreasts, Scene
from dbt_lightning.training.data.source import Deferred, Draw, Source
from dbt_lightning.xray import XRay

_WHOLE_VOXELS = 2**22  # with bands, a larger phantom is drawn only where the band needs it
_MANY_PIXELS = 2**17  # from here on, noise is worth drawing the fast way on a CPU too
_SURVEY_VOXELS = 40  # across
_SURVEYED: dict[tuple[str, str, int], Ranges] = {}  # which the later jobs of a sweep share


@dataclass(eq=False, repr=False, kw_only=True)
class Simulation(Source):
    """Scans of the objects of a `scene`, with their labels. A subclass may write `clean`, for other physics or labels.

    Args:
        photons: per unbinned pixel in air. Each sample takes one of a list, and cases take them in turn.
        xray: the beam. A real one's scans are corrected, as a user's are.
        xray_errors: how wrong that correction's kVp, scatter, thickness and attenuation are. 1 is up to 1 kVp, 20%,
            2 mm and 5% either way.
        specks_per_cm3: scatter this many more calcifications in each phantom, so that a model learns to keep them.
        calcifications: `test` leaves a breast's own out of training and validation.
        lesions: `realistic` replaces the uniform ellipsoids with `LesionGenerator`'s lesions, and in test cases with
            `HeldOutLesionGenerator`'s. Fat and gland then vary by a few percent.
        range_samples: how many phantoms `ranges` measures.
    """

    scene: Scene = field(default_factory=RandomBreasts, compare=False)
    photons: float | list[float] | None = DEFAULT_PHOTONS
    detector: Detector = field(default_factory=Detector)
    xray: XRay = field(default_factory=XRay)
    xray_errors: float = 1.0
    specks_per_cm3: float = 0.0
    calcifications: Literal["all", "test"] = "all"
    lesions: Literal["simple", "realistic"] = "simple"
    range_samples: int = field(default=24, compare=False)

    is_simulated = True
    speck_radii_mm: ClassVar[tuple[float, float]] = (0.1, 0.3)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.xray_errors <= 4 or self.specks_per_cm3 < 0:
            raise InputError("data.xray_errors must be from 0 to 4, and data.specks_per_cm3 must be 0 or more.")
        check_beam(self.xray, self.geometry)
        self.levels = [*(self.photons or [0])] if isinstance(self.photons, list | tuple) else [self.photons]
        for level in self.levels:
            check_photons(level)
        self.scene.check(self.geometry)
        self.geometry = self.scene.holding(self.geometry)

    @cached_property
    def key(self) -> str:
        return digest([super().key, self.scene.identity()])

    @property
    def has_variants(self) -> bool:
        return self.scene.has_variants(self.geometry)

    @property
    def band_only(self) -> int | None:
        return self.possible_rows(self.band_rows) if self.geometry.grid.voxels > _WHOLE_VOXELS else None

    def vary(self, rng: np.random.Generator) -> Geometry:
        return self.scene.vary(self.geometry, rng)

    def given_geometry(self, geometry: Geometry) -> Geometry:
        """The part of it that the model gets to see."""
        return geometry

    def _placed(self, draw: Draw) -> tuple[Phantom, Geometry]:
        """The scene's object with the lesions that were asked for. A 2D geometry takes a slice of a counted subject."""
        phantom, geometry = self.scene.phantom(self.geometry, draw), draw.geometry
        if geometry.is_2d and self.subjects and phantom.extent_y_mm:
            low, high = phantom.extent_y_mm
            z, _, x = geometry.volume_center_mm
            y = low + (high - low) * np.random.default_rng(draw.variant).uniform(0.02, 0.85)
            geometry = geometry.with_grid(Grid(geometry.volume_shape, geometry.voxel_mm, (z, y, x)))
        if self.lesions == "realistic":
            generator = HeldOutLesionGenerator if self.is_tested(draw) else LesionGenerator
            phantom = (
                generator((*draw.variant, 32)).with_findings(phantom, geometry.grid).with_variation(seed=draw.subject)
            )
        if self.calcifications == "test" and not self.is_tested(draw):
            phantom = phantom.with_lesions([lesion for lesion in phantom.lesions if lesion.kind == "mass"])
        if self.specks_per_cm3:
            rng = np.random.default_rng((*draw.variant, 3))
            phantom = with_specks(phantom, geometry, self.specks_per_cm3, self.speck_radii_mm, rng)
        return phantom, geometry

    def clean(self, draw: Draw) -> Scan:
        """The labelled scan at one energy, before noise."""
        phantom, geometry = self._placed(draw)
        grid = phantom.covering(geometry) if isinstance(phantom, VoxelPhantom) else geometry.grid
        if draw.field:  # a band has the voxels in y that its rays meet
            first = round(grid.index_of(geometry.grid.low_mm)[1] + 0.5)
            grid = grid.crop(1, first, first + geometry.volume_shape[1])
        if grid.shape == geometry.volume_shape:
            scan = project_phantom(phantom, geometry, self.detector)
        else:  # the rays also meet the part of a phantom that lies beside the volume
            scan = project_phantom(phantom, geometry.with_grid(grid), self.detector).on_grid_of(geometry)
        return replace(scan, geometry=draw.geometry)

    def noiseless(self, draw: Draw, *, cached: bool = False) -> Noiseless:
        """`clean` under the beam, with the correction that it will get."""
        whole = whole_field(draw.geometry, None if self.xray.is_ideal else draw.field)
        geometries = [draw.geometry] if whole is draw.geometry else [draw.geometry, whole]

        def make() -> list[Scan]:
            if self.xray.is_ideal:
                return [replace(self.clean(draw), xray=self.xray)]
            phantom = self.scene.phantom(self.geometry, draw)
            exposure, scan = exposed(phantom, self.clean(draw), self.xray, draw.variant, draw.field)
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
        return self._remembered(draw, band).measured(photons, self.detector, rng)

    def deferred(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None) -> Deferred:
        """The device adds the noise and corrects for the beam."""
        if not photons:
            return super().deferred(draw, photons, rng, band)
        return partial(_measured_on, self._remembered(draw, band), photons, self.detector, rng)

    def whole(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        if draw.field is None:
            return super().whole(draw, photons, rng)
        coarse = draw._replace(geometry=draw.field.binned(whole_binning(draw.field)))
        return replace(self._remembered(coarse, None).measured(photons, self.detector, rng), label=None, lesions=())

    @property
    def ranges(self) -> Ranges:
        """Those of the whole stream, however little of it a run gets through."""
        if (key := (self.key, repr(self.subjects), self.range_samples)) not in _SURVEYED:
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


def _measured_on(
    clean: Noiseless, photons: float, detector: Detector, rng: np.random.Generator, device: torch.device | str
) -> Scan:
    on_device = torch.device(device).type != "cpu" or clean.scan.projections.numel() >= _MANY_PIXELS
    return replace(clean, scan=clean.scan.to(device)).measured(photons, detector, rng, on_device=on_device)
