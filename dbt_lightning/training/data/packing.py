"""Scans as tuples of tensors, which the cache can load without running any code."""

import json
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._threads import hot_loop
from dbt_lightning.exposure import Figure, Paddle
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Detector, Lesion, Scan
from dbt_lightning.xray import XRay

_KINDS = {"xray": XRay, "detector": Detector, "paddle": Paddle}


def _runs(values: Tensor) -> tuple[Tensor, Tensor]:
    """A bit for each value that differs from the one before, and those values. Air and even tissue take little room."""
    flat = values.contiguous().view(-1).numpy()
    starts = np.ones(len(flat), bool)
    np.not_equal(flat[1:], flat[:-1], out=starts[1:])
    return torch.from_numpy(np.packbits(starts)), torch.from_numpy(flat[starts])


def _expanded(starts: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    flat = torch.empty(shape, dtype=values.dtype)
    _fill(starts.numpy(), values.numpy(), flat.view(-1).numpy())
    return flat


@hot_loop
def _fill(starts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    run = -1
    for index in range(len(out)):
        run += starts[index >> 3] >> (7 - (index & 7)) & 1
        out[index] = values[np.uint64(run)]


def packed(*scans: Scan) -> tuple[Tensor, ...]:
    """All of the scans but their geometries, without loss."""
    tensors, headers = [], []
    for scan in scans:
        fields = {name: value for name, value in vars(scan).items() if name != "geometry"}
        arrays = {name: fields.pop(name) for name in list(fields) if isinstance(fields[name], Tensor)}
        headers.append([fields, {name: values.shape for name, values in arrays.items()}])
        tensors += [part for values in arrays.values() for part in _runs(values)]
    text = json.dumps(headers, default=lambda value: value.item() if isinstance(value, np.generic) else asdict(value))
    return torch.tensor(list(text.encode()), dtype=torch.uint8), *tensors


def unpacked(stored: tuple[Tensor, ...], *geometries: Geometry) -> list[Scan]:
    tensors, scans = iter(stored[1:]), []
    headers = json.loads(stored[0].numpy().tobytes(), object_hook=lambda d: {key: _tuples(d[key]) for key in d})
    for (fields, shapes), geometry in zip(headers, geometries, strict=True):
        fields |= {name: kind(**fields[name]) for name, kind in _KINDS.items() if fields.get(name)}
        fields["exposure"] = tuple(Figure(**figure) for figure in fields.get("exposure", ()))
        fields["lesions"] = tuple(Lesion(**lesion) for lesion in fields["lesions"])
        fields |= {name: _expanded(next(tensors), next(tensors), shape) for name, shape in shapes.items()}
        scans.append(Scan(geometry=geometry, **fields))
    return scans


def _tuples(value: object) -> object:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
