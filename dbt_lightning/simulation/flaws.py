"""What goes wrong in real scans, to test a method against: motion, dense objects, a faulty detector or header."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.misalignment import with_detector_moved, with_object_moved
from dbt_lightning.lesion import Lesion
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.lesion_generators import LesionGenerator
from dbt_lightning.simulation.phantom import Phantom

SILICONE_PER_MM = 0.2  # at 20 keV, from NIST's tables
DICOM_KEYS = ("saturation", "ceiling", "offset", "thickness_error_mm", "kvp_error", "missing_tags")
"""The flaws of a unit's readings and its header, which only an exam in DICOM can have."""

Saturation = Literal["marked", "clipped", "none"]

_RANGES = {
    "axis_offset_mm": (-20, 20), "axis_tilt_deg": (-20, 20), "stuck_pixels": (0, 100_000), "weak_lines": (0, 100),
    "zingers": (0, 100_000), "creep_mm": (0, 5), "spot_paddle_mm": (0, 50), "ceiling": (1000, 2**14 - 1),
    "offset": (0, 1000), "thickness_error_mm": (-100, 100), "kvp_error": (-10, 10),
}  # fmt: skip
_DIRECTIONS = {"chest_wall": -math.pi / 2, "nipple": math.pi / 2}  # from +x toward +y
_PATCH_SIGMA_MM = 7.5
_SHELL_RADIUS_MM, _SHELL_MM, _SOLID_RADIUS_MM = 2.5, 0.4, 2.0


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The scan keeps its nominal geometry and its still label, and records none of these."""

    motion_mm: float = 0.0
    """How far the breast moves during the sweep, mostly along the tube's travel unless `motion_toward` is set."""
    motion: Literal["jerk", "drift", "random"] = "jerk"
    motion_toward: Literal["chest_wall", "nipple"] | None = None
    creep_mm: float = 0.0
    """How far a patch about 20 mm wide creeps toward the nipple. It holds the last calcification, if there is one."""
    spot_paddle_mm: float = 0.0
    """How far a spot paddle presses into the breast."""
    angle_error_deg: float = 0.0
    """The standard deviation of each view's true angle about the stated one."""
    axis_offset_mm: float = 0.0
    axis_tilt_deg: float = 0.0
    """How far the detector is shifted along its columns, and turned in its plane."""
    markers: int = 0
    clips: int = 0
    implant: bool = False
    eggshells: int = 0
    solid_calcifications: int = 0
    """Benign calcifications: shells of 5 mm around fat, and solid ones of 4 mm."""
    stuck_pixels: int = 0
    weak_lines: int = 0
    """Columns that read a tenth too little."""
    zingers: int = 0
    gain_percent: float = 0.0
    """The standard deviation of the pixels' uncorrected gain, which makes rings in CT."""
    saturation: Saturation | None = None
    """Whether readings above the ceiling become 16383, stay at the ceiling, or never occur. None is as on the unit."""
    ceiling: int | None = None
    offset: float | None = None
    """The detector's highest true reading, and what it reads in the dark. None is the unit's."""
    thickness_error_mm: float = 0.0
    kvp_error: float = 0.0
    """What the header adds to the truth."""
    missing_tags: tuple[str, ...] = ()
    """DICOM keywords that the header leaves out, such as FilterMaterial or Grid."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least, most = _RANGES.get(name, (0, 20))
            if isinstance(value, int | float) and not least <= value <= most:
                raise InputError(f"flaws.{name} must be from {least} to {most}, not {value}.")
        if self.motion_toward and not self.motion_mm:
            raise InputError("flaws.motion_toward has no effect without flaws.motion_mm. Set that too.")
        if self.ceiling and self.saturation == "none":
            raise InputError("flaws.ceiling has no effect with flaws.saturation=none. Remove one of them.")

    def true_geometry(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        """Where source and detector really are, as the breast sees them."""
        if geometry.is_2d and (self.motion_toward or self.creep_mm):
            raise InputError("A 2D geometry has no y to move along. Remove flaws.motion_toward and flaws.creep_mm.")
        if self.angle_error_deg:
            errors = rng.normal(0, self.angle_error_deg, geometry.views)
            turned = np.concatenate([geometry.select_views([n]).turned(by).vectors for n, by in enumerate(errors)])
            if not geometry.is_ct:  # only the tube is out of place
                turned[:, 1:] = geometry.vectors[:, 1:]
            geometry = replace(geometry, vectors=turned)
        if self.axis_offset_mm or self.axis_tilt_deg:
            geometry = with_detector_moved(geometry, self.axis_offset_mm, self.axis_tilt_deg)
        if not self.motion_mm:
            return geometry
        time = np.linspace(0, 1, geometry.views)
        course = {"jerk": 1.0 * (time > rng.uniform(0.55, 0.8)), "drift": time - 0.5, "random": rng.random(len(time))}
        along = course[self.motion] - (course["random"].mean() if self.motion == "random" else 0)
        angle = _DIRECTIONS.get(self.motion_toward or "", rng.uniform(-0.5, 0.5) * (not geometry.is_2d))
        step = self.motion_mm / np.ptp(along).clip(min=1e-9) * np.array([0, math.sin(angle), math.cos(angle)])
        return with_object_moved(geometry, np.outer(along, step))

    def with_objects(self, phantom: Phantom, geometry: Geometry, rng: np.random.Generator) -> Phantom:
        if not (self.markers or self.clips or self.implant or self.eggshells or self.solid_calcifications):
            return phantom
        make, grid = LesionGenerator(rng), geometry.grid
        thickness = phantom.thickness_mm or grid.size_mm[0]
        added = [make.clip(at) for at in make.places(phantom, grid, self.clips, 8)]
        for _, y, x in make.places(phantom, grid, self.markers, 12):  # the paddle presses a marker into the skin
            added.append(make.marker((grid.low_mm[0] + thickness - 0.75, y, x)))
        if self.implant and len(inside := make.places(phantom, grid, 200, 1)):
            radii = 0.35 * thickness, 0.5 * np.ptp(inside[:, 1]) + 1, 0.28 * np.ptp(inside[:, 2]) + 1
            center = grid.low_mm[0] + thickness / 2, grid.low_mm[1], float(inside[:, 2].mean())
            added.append(Lesion("mass", center, radii, attenuation_per_mm=SILICONE_PER_MM))
        fat = float(attenuation_per_mm(phantom.table)[Tissue.ADIPOSE])
        shell = (_SHELL_RADIUS_MM, None), (_SHELL_RADIUS_MM - _SHELL_MM, fat)
        for count, balls in (self.eggshells, shell), (self.solid_calcifications, [(_SOLID_RADIUS_MM, None)]):
            for z, y, x in make.places(phantom, grid, count, 8).tolist() if count else ():
                added += [Lesion("calcification", (z, y, x), (r, r, r), attenuation_per_mm=mu) for r, mu in balls]
        return phantom.with_lesions([*phantom.lesions, *added])

    def with_creep(self, scan: Scan, phantom: Phantom, rng: np.random.Generator) -> Scan:
        """A noiseless scan in which all the tissue above and below a patch moves steadily, the most at its middle."""
        if not self.creep_mm:
            return scan
        geometry, views = scan.geometry, scan.projections.numpy().copy()
        specks = [lesion.center_mm for lesion in scan.lesions if lesion.kind == "calcification"]
        if not len(places := specks[-1:] or LesionGenerator(rng).places(phantom, geometry.grid, 1, 10)):
            return scan
        ends = geometry.pixel_of(np.add(places[0], [(0, 0, 0), (0, self.creep_mm, 0)]))
        sigmas = _PATCH_SIGMA_MM / np.array(geometry.pixel_mm)
        for view, (middle, moved), time in zip(views, ends, np.linspace(-0.5, 0.5, len(views)), strict=True):
            low, high = (np.clip(middle + by * sigmas, 0, view.shape).astype(int) for by in (-4, 4))
            patch = view[low[0] : high[0], low[1] : high[1]]
            pixels = np.indices(patch.shape).T
            share = np.exp(-0.5 * (((pixels + low - middle) / sigmas) ** 2).sum(-1, keepdims=True))
            sources = (pixels - time * share * (moved - middle)).T
            patch[:] = scipy.ndimage.map_coordinates(patch, sources, mode="nearest")
        return replace(scan, projections=torch.from_numpy(views))

    def on_detector(self, scan: Scan, rng: np.random.Generator) -> Scan:
        if not (self.stuck_pixels or self.weak_lines or self.zingers or self.gain_percent):
            return scan
        views = scan.projections.numpy().copy()
        count, rows, cols = views.shape
        views += rng.normal(0, self.gain_percent / 100, (rows, cols)).astype(np.float32)
        views[..., rng.integers(cols, size=self.weak_lines)] -= math.log(0.9)
        views[tuple(rng.integers(size, size=self.zingers) for size in (count, rows, cols))] = -0.5
        row, col = (rng.integers(size, size=self.stuck_pixels) for size in (rows, cols))
        views[:, row, col] = rng.uniform(-0.3, 6, self.stuck_pixels)
        return replace(scan, projections=torch.from_numpy(views))
