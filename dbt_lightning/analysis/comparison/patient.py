"""Breast density and glandular dose from each reconstruction, beside those from the true phantom."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dbt_lightning.analysis.comparison.scoring import NO_SCALE
from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.models import Method
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.phantom import Phantom

_SEARCHED_MM = 300  # either way along y, for the ends of a breast


@dataclass
class Patient:
    """The `extra_measures` of a `Case`: call it with a method and its volume."""

    geometry: Geometry
    grid: Grid
    truth: Callable[[], np.ndarray | None]
    """Gives the true `Tissue` labels on `grid`, or None if they are unknown."""
    dose_photons: int | None
    """None leaves the dose out."""
    slices: list[Scan] | None = None
    """For a 2D problem, a scan of each coronal slice. Their reconstructions are stacked along y."""

    @classmethod
    def of_scan(cls, scan: Scan, dose_photons: int | None, phantom: Phantom | None = None) -> "Patient":
        grid = scan.geometry.grid

        def truth() -> np.ndarray | None:
            labels = phantom.tissues(grid) if phantom else None
            return classify(scan.label, grid) if labels is None and scan.label is not None else labels

        return cls(scan.geometry, grid, truth, dose_photons)

    @classmethod
    def of_slices(
        cls,
        phantom: Phantom,
        geometry: Geometry,
        scan_of: Callable[[Geometry, int], Scan],
        slice_mm: float,
        dose_photons: int | None,
    ) -> "Patient":
        """As Teuwen et al. 2021 do for a 2D model: every coronal slice of the breast, `slice_mm` apart."""
        (nz, _, nx), (dz, dy, dx), (z, y, x) = geometry.grid.shape, geometry.voxel_mm, geometry.grid.center_mm
        search = Grid((16, 4 * _SEARCHED_MM, 16), (nz * dz / 16, 0.5, nx * dx / 16), (z, y, x))
        filled = search.axis_mm(1)[phantom.background(search).any((0, 2))]
        low, high = (filled[0] - 0.25, filled[-1] + 0.25) if len(filled) else (y - slice_mm / 2, y + slice_mm / 2)
        count = math.ceil((high - low) / slice_mm - 1e-6) + 1  # a last slice of air makes the nipple's end a surface
        grid = Grid((nz, count, nx), (dz, slice_mm, dx), (z, low + count * slice_mm / 2, x))
        slices = [
            scan_of(geometry.with_grid(Grid((nz, 1, nx), (dz, dy, dx), (z, at, x))), number)
            for number, at in enumerate(grid.axis_mm(1))
        ]

        def truth() -> np.ndarray:
            labels = phantom.tissues(grid)
            return classify(phantom.background(grid), grid) if labels is None else labels

        return cls(geometry, grid, truth, dose_photons, [replace(scan, label=None, lesions=()) for scan in slices])

    def __call__(self, method: Method, volume: Tensor) -> dict[str, float]:
        scaled = method.has_absolute_scale(self.geometry)
        if scaled and self.slices:
            progress = tqdm(self.slices, desc="Coronal slices", leave=False, disable=None)
            volume = torch.cat([method(scan).cpu() for scan in progress], dim=1)
        found = self._measured(lambda: classify(volume, self.grid)) if scaled else (NO_SCALE, NO_SCALE)
        assert found is not None
        values = {"glandularity_percent": found[0], "mean_glandular_dose_mgy": found[1]}
        if self._true is not None:
            values["glandularity_error_points"] = _undefined(found[0], self._true[0]) or found[0] - self._true[0]
            values["dose_error_percent"] = _undefined(found[1], self._true[1]) or 100 * (found[1] / self._true[1] - 1)
        return {key: value for key, value in values.items() if self.dose_photons or "dose" not in key}

    @cached_property
    def _true(self) -> tuple[float, float] | None:
        return self._measured(self.truth)

    def _measured(self, labelled: Callable[[], np.ndarray | None]) -> tuple[float, float] | None:
        """Glandularity and dose. A volume in which no breast can be found is one undefined result, not the end."""
        glandularity = None
        try:
            if (labels := labelled()) is None:
                return None
            glandularity = glandularity_percent(labels)
            return glandularity, self._dose(labels)
        except InputError as error:
            reason = str(error).split(". ")[0].rstrip(".")
            why = Undefined(reason[0].lower() + reason[1:])
            return why if glandularity is None else glandularity, why

    def _dose(self, labels: np.ndarray) -> float:
        if not self.dose_photons:
            return Undefined("it was not asked for")
        from dbt_lightning.analysis.dose import mean_glandular_dose

        dose = mean_glandular_dose(labels, self.grid, self.geometry, photons=self.dose_photons)
        return dose.mean_glandular_dose_mgy or Undefined("no voxel is gland, or no photon reached one")


def _undefined(*values: float) -> Undefined | None:
    return next((value for value in values if isinstance(value, Undefined)), None)
