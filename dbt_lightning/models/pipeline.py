"""The one way in which a model runs on a scan: prepare the scan, call `forward`, and restore the result."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from dbt_lightning.correction.field.completion import Padded
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.dense_object import add_dense_objects
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.geometry.grid import Interpolation
from dbt_lightning.models import banding
from dbt_lightning.models.needs import Needs, completed_for
from dbt_lightning.models.resampling import Resampling
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

T = TypeVar("T")
Maps = dict[str, Tensor]
"""The volume, under "volume", and any other results on its grid."""
Result = Tensor | Mapping[str, Tensor]
"""What a model returns: a volume, or maps."""


class Pipeline:
    """Making one checks the geometry, resamples the scan, pads it and plans its bands, as far as the model needs that.

    Args:
        trained_on: the geometry whose voxel size the model is to run at.
        plan: gives the bands in which a geometry fits the memory. Without it, the whole runs at once.
        device: where the model runs. The results then come back to the CPU in float32.
    """

    def __init__(
        self,
        needs: Needs,
        scan: Scan,
        projector: Projector,
        trained_on: Geometry | None = None,
        plan: Callable[[Geometry], banding.Plan] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        needs.check(scan.geometry)
        self.scan, self.projector, self.device = scan, projector, device
        self.resampling = Resampling(scan.geometry, None if needs.takes_any_voxels else trained_on)
        tissue = replace(scan, dense_objects=()) if scan.dense_objects else scan
        # A user's operator may depend on its detector's own pixels, and a gradient on its own vectors.
        is_plain = type(projector) is Projector and not projector.reference and scan.geometry.tracked is None
        self.resampled = self.resampling.to_model(without_roll(tissue) if is_plain and scan.geometry.is_ct else tissue)
        singles = self.resampled.singles() if scan.valid is not None or needs.fits_the_data else []
        self.parts = [completed_for(needs, single) for single in singles]
        if all(part.scan is single for part, single in zip(self.parts, singles, strict=True)):
            self.parts = [Padded(self.resampled)]  # a batch that needs no padding runs at once
        self.bands = [plan(part.scan.geometry) if plan else [] for part in self.parts]

    def run(
        self,
        forward: Callable[..., Result],
        start: Tensor | None = None,
        finer: Interpolation = "linear",
        band_done: Callable[[], None] = lambda: None,
    ) -> Result:
        """What `forward` gives, on the scan's grid. `start` is on the grid of `resampled`."""
        is_mapping = False

        def maps_of(scan: Scan, start: Tensor | None, band: Band | None) -> Maps:
            nonlocal is_mapping
            if band:
                scan, start = scan.select_band(band), None if start is None else start[..., band.voxels, :]
            result = self._call(forward, scan, start)
            band_done()
            is_mapping = isinstance(result, Mapping)
            maps = _checked(result, scan.geometry) if isinstance(result, Mapping) else {"volume": result}
            return maps if self.device is None else {name: values.float().cpu() for name, values in maps.items()}

        is_split = self.parts[0].scan.projections.ndim < self.scan.projections.ndim
        starts = start.flatten(0, -4) if start is not None and is_split else [start] * len(self.parts)
        results = []
        for part, bands, own_start in zip(self.parts, self.bands, starts, strict=True):
            make = partial(maps_of, part.scan, part.padded(own_start))
            maps = banding.join(part.scan.geometry.volume_shape[1], bands, make) if bands else make(None)
            results.append({name: part.cropped(values) for name, values in maps.items()})
        if is_split:
            batch = self.scan.projections.shape[:-3]
            results = [{name: torch.stack([r[name] for r in results]).unflatten(0, batch) for name in results[0]}]
        maps = {name: self.resampling.to_scan(values, self.scan, finer) for name, values in results[0].items()}
        maps["volume"] = self._with_metal(maps["volume"])
        return maps if is_mapping else maps["volume"]

    def iterates(self, steps: Callable[..., Iterator[Tensor]], start: Tensor | None = None) -> Iterator[Tensor]:
        """Each volume that `steps` yields, on the grid of the one scan."""
        if self.bands[0]:
            raise InputError("Following the iterations needs the whole volume in memory. Raise memory_gb, or bin more.")
        part = self.parts[0]
        for volume in self._call(steps, part.scan, part.padded(start)):
            volume = part.cropped(volume if self.device is None else volume.cpu())
            yield self._with_metal(self.resampling.to_scan(volume, self.scan))

    def _with_metal(self, volume: Tensor) -> Tensor:
        return add_dense_objects(volume, self.scan.geometry.grid, self.scan.dense_objects)

    def _call(self, function: Callable[..., T], scan: Scan, start: Tensor | None) -> T:
        """With the projector for this part of the scan, and all on the device."""
        is_same = scan.geometry is self.scan.geometry
        projector = self.projector if is_same else self.projector.for_geometry(scan.geometry)
        if self.device is not None:
            scan = scan.to(torch.float32) if torch.device(self.device).type == "mps" else scan
            scan, projector = scan.to(self.device), projector.to(self.device)
        return function(scan, projector, **{} if start is None else {"start": start.to(scan.projections.device)})


def as_maps(result: Result) -> Maps:
    return dict(result) if isinstance(result, Mapping) else {"volume": result}


def _checked(maps: Mapping[str, Tensor], geometry: Geometry) -> Maps:
    if "volume" not in maps:
        raise InputError(f'A model that returns a mapping must have its volume under "volume". It has {list(maps)}.')
    for name, values in maps.items():
        if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
            raise InputError(f"The map {name!r} is written to a file of that name, so use letters, digits, _ and -.")
        if not isinstance(values, Tensor) or values.shape[-3:] != geometry.volume_shape:
            raise InputError(f"The map '{name}' must be a tensor on the volume's grid, {geometry.volume_shape}.")
    return dict(maps)
