"""Reconstructing a volume in bands of detector rows, to stay within a memory budget."""

import itertools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from dbt_lightning._resources import GB
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands

_OVERLAP = 12  # voxels in y over which neighbouring bands fade into each other
_MARGIN = 16  # complete voxels beyond those, which keep a band's own edge effects out of the result

Plan = list[tuple[slice, Band]]
"""Bands, each with the voxels in y that it gives."""


def cut(cutter: Bands, count: int) -> Plan:
    ny = cutter.geometry.volume_shape[1]
    edges = [round(ny * n / count) for n in range(count + 1)]
    spans = [slice(low, min(high + _OVERLAP, ny)) for low, high in itertools.pairwise(edges)]
    return [(span, cutter.around(span.start, span.stop, _MARGIN)) for span in spans]


def plan(
    name: str,
    geometry: Geometry,
    needed: Callable[[Geometry], float],
    budget: float,
    volumes: int,
    may_cut: bool = True,
) -> Plan:
    """The fewest bands whose `needed` bytes fit the budget beside so many whole volumes. Empty if the whole fits."""
    least = needed(geometry)
    if least <= budget:
        return []
    ny, results = geometry.volume_shape[1], 4 * geometry.grid.voxels * volumes
    cutter = Bands(geometry) if may_cut and Bands.possible(geometry) and results < budget else None
    count = 2
    while cutter and ny / count >= _OVERLAP:
        bands = cut(cutter, count)
        least = results + max(needed(band.geometry) for _, band in bands)
        if least <= budget:
            return bands
        count += max(count // 4, 1)
    raise InputError(
        f"{name} needs about {least / GB:.2g} GB of memory for {geometry}, and the budget is {budget / GB:.2g} GB. "
        "Raise geometry.binning, or memory_gb if the machine has more."
    )


def join(
    rows: int,
    bands: Iterable[tuple[slice, Band]],
    make: Callable[[Band], dict[str, Tensor]],
    into: dict[str, Tensor] | None = None,
) -> dict[str, Tensor]:
    """The maps, of so many rows, whose bands `make` reconstructs one at a time. `into` may hold them already."""
    maps = dict(into or {})
    for span, band in bands:
        for name, values in make(band).items():
            part = values[..., span.start - band.voxels.start : span.stop - band.voxels.start, :]
            if name not in maps:
                maps[name] = part.new_zeros(*part.shape[:-2], rows, part.shape[-1])
            fade = ((torch.arange(part.shape[-2]) + 0.5) / _OVERLAP).clamp(max=1) if span.start else torch.ones(1)
            maps[name][..., span, :].lerp_(part, fade[:, None].to(part))
        del values, part
    return maps
