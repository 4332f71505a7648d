"""What goes wrong in real scans, to test a method against: motion, a wrong geometry, metal and a faulty detector."""

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.misalignment import with_detector_moved, with_object_moved
from dbt_lightning.lesion import Lesion
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.lesion_generators import LesionGenerator
from dbt_lightning.simulation.phantom import Phantom

SILICONE_PER_MM = 0.2  # at 20 keV, from NIST's tables
_MOST = {"markers": 20, "clips": 20, "stuck_pixels": 100_000, "weak_lines": 100, "zingers": 100_000}


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The scan keeps its nominal geometry and its still label, and records none of these."""

    motion_mm: float = 0.0
    """How far the breast moves during the sweep, mostly along the tube's travel."""
    motion: Literal["jerk", "drift", "random"] = "jerk"
    angle_error_deg: float = 0.0
    """The standard deviation of each view's true angle about the stated one."""
    axis_offset_mm: float = 0.0
    axis_tilt_deg: float = 0.0
    """How far the detector is shifted along its columns, and turned in its plane."""
    markers: int = 0
    clips: int = 0
    implant: bool = False
    stuck_pixels: int = 0
    weak_lines: int = 0
    """Columns that read a tenth too little."""
    zingers: int = 0
    gain_percent: float = 0.0
    """The standard deviation of the pixels' uncorrected gain, which makes rings in CT."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self) if field.name != "motion"):
            most = _MOST.get(name, 20)
            least = -most if name.startswith("axis") else 0
            if not least <= getattr(self, name) <= most:
                raise InputError(f"flaws.{name} must be from {least} to {most}, not {getattr(self, name)}.")

    def true_geometry(self, geometry: Geometry, rng: np.random.Generator) -> Geometry:
        """Where source and detector really are, as the breast sees them."""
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
        angle = rng.uniform(-0.5, 0.5) * (not geometry.is_2d)
        step = self.motion_mm / np.ptp(along).clip(min=1e-9) * np.array([0, math.sin(angle), math.cos(angle)])
        return with_object_moved(geometry, np.outer(along, step))

    def with_objects(self, phantom: Phantom, geometry: Geometry, rng: np.random.Generator) -> Phantom:
        if not (self.markers or self.clips or self.implant):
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
        return phantom.with_lesions([*phantom.lesions, *added])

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
