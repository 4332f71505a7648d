"""The named DataModules. Each chooses a source and some defaults, and takes the keys of its parts in one flat list."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, Literal, TypeVar

import numpy as np
from pytorch_lightning import LightningDataModule

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.ranges import Ranges, spanning
from dbt_lightning.simulation import Phantom
from dbt_lightning.training.data.batches import Batch, PendingBatch
from dbt_lightning.training.data.clinical import HEADROOM_MM, ClinicalScene, ManyScannersScene
from dbt_lightning.training.data.lesion_bands import CrowdedBands
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.reconstructed import LowDose, SparseViews
from dbt_lightning.training.data.rehearsal import simulation_of
from dbt_lightning.training.data.sampler import Sampler
from dbt_lightning.training.data.scan_files import ScanFiles
from dbt_lightning.training.data.scenes import PendantBreasts, PhantomFiles, RandomBreasts, Scene
from dbt_lightning.training.data.simulation import Simulation
from dbt_lightning.training.data.source import Draw, Seed, Source
from dbt_lightning.training.data.splits import SubjectFolder
from dbt_lightning.training.data.varied import VariedScene
from dbt_lightning.xray import XRay

T = TypeVar("T")


def _made(part: Callable[..., T], keys: Mapping[str, object]) -> T:
    taken = inspect.signature(part).parameters
    return part(**{key: value for key, value in keys.items() if key in taken})


class _Preset(ScanData):
    scene_class: ClassVar[type[Scene]] = RandomBreasts
    source_class: ClassVar[type[Source]] = Simulation
    built_from: ClassVar[tuple[type, ...]]
    """The classes whose arguments are its keys. It is offered those of a simulation even if they mean nothing to it."""

    def __init_subclass__(cls) -> None:
        cls.built_from = RandomBreasts, Simulation, cls.scene_class, cls.source_class, Sampler, ScanData
        new = (name for name in vars(cls) if not any(hasattr(base, name) for base in (Scene, *cls.__bases__)))
        for name, part in itertools.product(new, (cls.scene_class, cls.source_class)):
            if inspect.isfunction(getattr(part, name, None)):
                raise InputError(
                    f"{cls.__name__}.{name} would never be called. Override it in a subclass of {part.__name__}, "
                    "and give that to ScanData."
                )

    def __init__(self, keys: Mapping[str, object]) -> None:
        if unknown := set(keys).difference(*(inspect.signature(part).parameters for part in self.built_from)):
            raise InputError(f"{type(self).__name__} has no key {min(unknown)}. Remove it, or check its spelling.")
        _made(super().__init__, {**keys, "sampler": _made(Sampler, keys), "source": _made(self.source_class, keys)})

    @property
    def files(self) -> list[list[Path]]:
        """Each subject's files, if the subjects come from a folder."""
        return self.source.folder.files if self.source.folder else []


class SimulatedScans(_Preset):
    """Streams scans of random phantoms with their labels. Override `phantom` and `vary` for your own objects and scans.

    Args:
        keys: `num_workers`, and the arguments of `RandomBreasts`, `Simulation`, `Source` and `Sampler`.
    """

    defaults: ClassVar[Mapping[str, object]] = {}
    range_samples = 24
    """How many phantoms `ranges` measures."""

    def __init__(self, geometry: Geometry, **keys: object) -> None:
        keys = {"range_samples": self.range_samples, **self.defaults, **keys}
        self._scene = _made(self.scene_class, keys)
        super().__init__(keys | {"geometry": geometry, "scene": _SceneOf(self)})

    def phantom(self, seed: Seed) -> Phantom:
        """The object for a seed. It must depend on nothing else."""
        return self._scene.phantom(self.geometry, Draw(seed, seed, self.geometry))

    def phantom_of(self, draw: Draw) -> Phantom:
        """A subclass's `phantom`, or else the scene's, which may fit the geometry that was drawn."""
        is_own = type(self).phantom is not SimulatedScans.phantom
        return self.phantom(draw.subject) if is_own else self._scene.phantom(self.geometry, draw)

    def vary(self, rng: np.random.Generator) -> Geometry:
        """The geometry of one batch or case, such as a random choice of views."""
        return self._scene.vary(self.geometry, rng)


class _SceneOf(Scene):
    """The scene that a DataModule's methods describe."""

    def __init__(self, data: SimulatedScans) -> None:
        self.data = data

    def check(self, geometry: Geometry) -> None:
        self.data._scene.check(geometry)

    def has_variants(self, geometry: Geometry) -> bool:
        return self.data._scene.has_variants(geometry)

    def vary(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        return self.data.vary(rng)

    def phantom(self, geometry: Geometry, draw: Draw) -> Phantom:
        return self.data.phantom_of(draw)

    def holding(self, geometry: Geometry) -> Geometry:
        return self.data._scene.holding(geometry)

    def identity(self) -> object:
        """The DataModule's class, and the attributes that a subclass has given it."""
        shared = {*vars(LightningDataModule()), "source", "sampler", "num_workers", "_projector", "_has_its_split"}
        return type(self.data), {name: value for name, value in vars(self.data).items() if name not in shared}


class DBTVolumes(SimulatedScans):
    """Compressed breasts and their tomosynthesis scans, in 3D."""

    def __init__(self, geometry: Geometry, **keys: object) -> None:
        if geometry.is_2d or geometry.is_ct:
            raise InputError(
                "data=dbt_volumes needs a 3D geometry with a limited arc. data=auto picks what suits this one."
            )
        super().__init__(geometry, **keys)


class CoronalSlices(SimulatedScans):
    """Coronal slices with their fan-beam sinograms, by default at the three noise levels of Teuwen et al. (2021)."""

    defaults: ClassVar = {"photons": [4000, 16000, 64000], "reuse": 4, "val_cases": 12, "test_cases": 24}

    def __init__(self, geometry: Geometry, **keys: object) -> None:
        if not geometry.is_2d:
            raise InputError(
                "data=coronal_slices needs a 2D geometry, such as dbtor_fan. data=auto picks what suits this one."
            )
        super().__init__(geometry, **keys)


class ClinicalBreasts(SimulatedScans):
    """Compressed breasts 20 to 90 mm thick, whatever the depth of the geometry's volume.

    Each batch draws a size, and gets a volume and a part of the detector just large enough for it. Some breasts lie
    as in an oblique view, some are cut off by the volume's end, and some hold a large calcification or a marker.
    """

    scene_class: ClassVar[type[Scene]] = ClinicalScene
    defaults: ClassVar = {"thickness_error_mm": HEADROOM_MM, "xray_errors": 0.4}


class ManyScanners(ClinicalBreasts):
    """`ClinicalBreasts` on a scanner that is drawn for each batch. Of `geometry`, only the sizes of pixels and voxels
    count, and those vary by about a fifth either way.

    `arcs_deg` and `views` give the least and the most of each, and `tilting` the share of the scanners whose detector
    follows the tube in part.
    """

    scene_class, range_samples = ManyScannersScene, 96


class VariedBreasts(ClinicalBreasts):
    """As `ManyScanners`, with realistic lesions, and with fat and gland that vary by a few percent.

    Some breasts hold an implant or run off the detector's far edge, and some objects are uniform slabs. Narrow
    arcs get the narrower voxels that `Universal2` gives them.
    """

    scene_class, range_samples = VariedScene, 96


class BreastCT(SimulatedScans):
    """Pendant breasts on an orbit. A model is given every `every`-th view, as in Fu et al. (2020).

    The label is the `target`: `fdk` or `first` of all views, or the `phantom` itself. A breast is made to fit the
    volume. With `slab`, the volume is instead a cut from a longer one, so that a laptop can afford fine voxels.
    """

    scene_class, source_class = PendantBreasts, SparseViews
    defaults: ClassVar = {"photons": 1000.0, "phantoms": 24, "val_cases": 2, "test_cases": 4, "cache": True}


class DosePairs(SimulatedScans):
    """A low-dose scan, labelled with the reconstruction of the same breast at `dose_ratio` times the dose.

    Thickness and density vary from breast to breast, and the exposure by up to `exposure_spread` either way. Each
    breast gets many more calcifications than usual, so that a denoiser learns to keep them.
    """

    source_class = LowDose
    defaults: ClassVar = {"photons": 1000.0, "specks_per_cm3": 40.0, "val_cases": 2, "test_cases": 3, "cache": True}


class PhantomFolder(SimulatedScans):
    """Scans simulated from a folder of labelled phantoms or attenuation volumes. A subfolder is one subject.

    For tomosynthesis, an uncompressed breast is compressed at random for each case.

    `voxel_mm`, `axes` and `labels` say what the files do not: see `VolumeOptions`.
    """

    scene_class = PhantomFiles

    def __init__(self, geometry: Geometry, *, folder: Path, **keys: object) -> None:
        super().__init__(geometry, folder=SubjectFolder(folder), **keys)


class LesionBands(_Preset):
    """Each case draws its own scanner, voxel size, tube, blur and dose, so the geometry that is given does not count.

    A case with fine voxels is a band, with its whole breast in coarse voxels. Cases differ in shape, so only a model
    that trains on patches gets more than one in a batch.
    """

    source_class = CrowdedBands

    def __init__(self, geometry: Geometry, **keys: object) -> None:
        super().__init__(keys | {"geometry": geometry})


class ScanFolder(_Preset):
    """A folder of scans as they are: no noise is added. Those without labels need a loss that needs none.

    A subfolder is one subject. The scans bring their own geometries, are corrected and aligned as `reconstruct` does,
    and are binned by `binning`. If their geometries differ, a batch holds one scan.

    Args:
        simulated_share: the share of the steps that train on simulated pairs for these scans' scanner, detector and
            dose instead. They teach what no unlabelled DBT scan shows. "auto" is a half if there are no labels.
        keys: `num_workers`, and the arguments of `ScanFiles`, `Source` and `Sampler`.
    """

    source_class = ScanFiles
    source: ScanFiles

    def __init__(
        self,
        geometry: Geometry | None = None,
        *,
        folder: Path,
        simulated_share: float | Literal["auto"] = 0.0,
        xray: XRay = XRay(),
        **keys: object,
    ) -> None:
        if not xray.is_ideal:
            raise InputError("data=scan_folder corrects each scan for the tube that its file records. Remove xray=.")
        if simulated_share != "auto" and not 0 <= simulated_share < 1:
            raise InputError(f"data.simulated_share must be from 0 to under 1, not {simulated_share}.")
        super().__init__(keys | {"folder": SubjectFolder(folder)})
        automatic = 0.5 * bool(self.source.unlabelled and self.source.is_dbt)
        self.simulated_share = automatic if simulated_share == "auto" else simulated_share
        if self.simulated_share and not self.source.is_dbt:
            raise InputError("data.simulated_share is for tomosynthesis, and these scans are not. Remove it.")
        self.rehearsal: SimulatedScans | None = None
        """Labelled breasts with realistic lesions on these scans' scanner, which keep a model from forgetting."""
        if self.simulated_share:
            like = {key: value for key, value in simulation_of(self.source.example()).items() if value is not None}
            like |= {key: keys[key] for key in ("batch_size", "band_rows", "patch", "reuse", "seed") if key in keys}
            kind: Callable[..., SimulatedScans] = CoronalSlices if self.geometry.is_2d else ClinicalBreasts
            self.rehearsal = kind(**like, lesions="realistic", val_cases=3)

    @property
    def ranges(self) -> Ranges:
        return spanning([self.source.ranges, self.rehearsal.ranges]) if self.rehearsal else self.source.ranges

    def pending_batch(self, step: int, model: Reconstructor | None, rank: int) -> Batch | PendingBatch:
        if self.rehearsal and int((step + 1) * self.simulated_share) > (count := int(step * self.simulated_share)):
            batch = self.rehearsal.sampler.batch(self.rehearsal.source, count, rank, model, self._projector)
            return replace(batch.to("cpu"), is_rehearsal=True)
        return super().pending_batch(step, model, rank)
