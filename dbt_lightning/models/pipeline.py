"""The one way in which a model runs on a scan: prepare the scan, call `forward`, and restore the result."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from dbt_lightning.correction.field.completion import Padded
from dbt_lightning.correction.field.detector_layout import without_roll
from dbt_lightning.dense_object import add_dense_objects
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.geometry.grid import Interpolation
from dbt_lightning.models import banding
from dbt_lightning.models.resampling import Resampling
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

if TYPE_CHECKING:
    from dbt_lightning.models.base import Reconstructor

Maps = dict[str, Tensor]
"""The volume, under "volume", and any other results on its grid."""


class Pipeline:
    """Making one checks the geometry, resamples the scan, pads it and plans its bands, as far as the model needs that.

    Args:
        trained_on: the geometry whose voxel size the model is to run at.
        plan: gives the bands in which a geometry fits the memory. Without it, the whole runs at once.
        device: where the model runs. The results then come back to the CPU in float32.
    """

    def __init__(
        self,
        model: "Reconstructor",
        scan: Scan,
        projector: Projector,
        trained_on: Geometry | None = None,
        plan: Callable[[Geometry], banding.Plan] | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        model.check(scan.geometry)
        self.model, self.scan, self.projector, self.device = model, scan, projector, device
        self.resampling = Resampling(scan.geometry, None if model.takes_any_voxels else trained_on)
        tissue = replace(scan, dense_objects=()) if scan.dense_objects else scan
        # A user's operator may depend on its detector's own pixels, and a gradient on its own vectors.
        is_plain = type(projector) is Projector and not projector.reference and scan.geometry.tracked is None
        self.resampled = self.resampling.to_model(without_roll(tissue) if is_plain and scan.geometry.is_ct else tissue)
        singles = self.resampled.singles() if scan.valid is not None or model.fits_the_data else []
        self.parts = [model.pad_and_inpaint(single) for single in singles]
        if all(part.scan is single for part, single in zip(self.parts, singles, strict=True)):
            self.parts = [Padded(self.resampled)]  # a batch that needs no padding runs at once
        self.bands = [plan(part.scan.geometry) if plan else [] for part in self.parts]
        self.returned_maps = False
        """Whether `forward` returned a mapping, and not only a volume."""

    def run(
        self, start: Tensor | None = None, finer: Interpolation = "linear", band_done: Any = None, **named: Any
    ) -> Maps:
        """The results on the scan's grid. `start` is on the grid of `resampled`, and `named` go to `forward`."""
        is_split = self.parts[0].scan.projections.ndim < self.scan.projections.ndim
        starts = start.flatten(0, -4) if start is not None and is_split else [start] * len(self.parts)
        results = []
        for part, bands, own_start in zip(self.parts, self.bands, starts, strict=True):
            forward = partial(self._forward, part.scan, part.padded(own_start), band_done, named)
            maps = banding.join(part.scan.geometry.volume_shape[1], bands, forward) if bands else forward(None)
            results.append({name: part.cropped(values) for name, values in maps.items()})
        if is_split:
            batch = self.scan.projections.shape[:-3]
            results = [{name: torch.stack([r[name] for r in results]).unflatten(0, batch) for name in results[0]}]
        maps = {name: self.resampling.to_scan(values, self.scan, finer) for name, values in results[0].items()}
        return maps | {"volume": self._with_metal(maps["volume"])}

    def iterates(self, start: Tensor | None = None) -> Iterator[Tensor]:
        """The volume after each iteration, for one scan."""
        if self.bands[0]:
            raise InputError("Following the iterations needs the whole volume in memory. Raise memory_gb, or bin more.")
        part = self.parts[0]
        scan, projector, named = self._arguments(part.scan, part.padded(start))
        for volume in self.model.forward_steps(scan, projector, **named):
            volume = part.cropped(volume if self.device is None else volume.cpu())
            yield self._with_metal(self.resampling.to_scan(volume, self.scan))

    def _with_metal(self, volume: Tensor) -> Tensor:
        return add_dense_objects(volume, self.scan.geometry.grid, self.scan.dense_objects)

    def _arguments(self, scan: Scan, start: Tensor | None) -> tuple[Scan, Projector, dict[str, Tensor]]:
        is_same = scan.geometry is self.scan.geometry
        projector = self.projector if is_same else self.projector.for_geometry(scan.geometry)
        if self.device is not None:
            scan = scan.to(torch.float32) if torch.device(self.device).type == "mps" else scan
            scan, projector = scan.to(self.device), projector.to(self.device)
        return scan, projector, {} if start is None else {"start": start.to(scan.projections.device)}

    def _forward(self, scan: Scan, start: Tensor | None, done: Any, named: dict[str, Any], band: Band | None) -> Maps:
        if band:
            scan, start = scan.select_band(band), None if start is None else start[..., band.voxels, :]
        scan, projector, started = self._arguments(scan, start)
        result = nn.Module.__call__(self.model, scan, projector, **started, **named)
        self.returned_maps = isinstance(result, Mapping)
        maps = _checked(result, scan.geometry) if self.returned_maps else {"volume": result}
        if done:
            done()
        return maps if self.device is None else {name: values.float().cpu() for name, values in maps.items()}


def _checked(maps: Mapping[str, Any], geometry: Geometry) -> Maps:
    if "volume" not in maps:
        raise InputError(f'A model that returns a mapping must have its volume under "volume". It has {list(maps)}.')
    for name, values in maps.items():
        if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
            raise InputError(f"The map {name!r} is written to a file of that name, so use letters, digits, _ and -.")
        if not isinstance(values, Tensor) or values.shape[-3:] != geometry.volume_shape:
            raise InputError(f"The map '{name}' must be a tensor on the volume's grid, {geometry.volume_shape}.")
    return dict(maps)
