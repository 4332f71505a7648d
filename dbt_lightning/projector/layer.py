"""The projector as a PyTorch module."""

from typing import Any

import torch
from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import operators


class Projector(nn.Module):
    """Line integrals of a volume, by the fastest kernel that the geometry and the input's device allow.

    It has no parameters or buffers, and follows its input's device. `reference=True` always takes the plain PyTorch
    path, as float64 does. Half-precision input is summed in float32, and under autocast the result stays float32.
    """

    def __init__(self, geometry: Geometry, *, reference: bool = False) -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise InputError(f"Projector needs a Geometry, not {type(geometry).__name__}. See Geometry.from_vectors.")
        self._geometry = geometry
        self.reference = reference
        self._packed = operators.pack(geometry)  # not a buffer: `.half()` and `.to(device)` must leave it alone
        self._shapes = geometry.volume_shape, geometry.projection_shape

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    def forward(self, volume: Tensor) -> Tensor:
        """(..., z, y, x) in 1/mm to (..., view, row, col)."""
        return self._apply_operator(volume, False)

    def adjoint(self, projections: Tensor) -> Tensor:
        """The exact transpose: (..., view, row, col) to (..., z, y, x)."""
        return self._apply_operator(projections, True)

    def _apply_operator(self, values: Tensor, transposed: bool) -> Tensor:
        given, result = self._shapes[::-1] if transposed else self._shapes
        what, axes = ("projections", "view, row, col") if transposed else ("a volume", "z, y, x")
        if not isinstance(values, Tensor) or not values.is_floating_point():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise InputError(f"The projector needs {what} as a floating-point tensor, not {found}. Convert it first.")
        if values.shape[-3:] != given:
            raise InputError(f"This geometry needs {what} of shape (..., {axes}) = {given}, not {tuple(values.shape)}.")
        device = values.device.type
        if values.element_size() < 4 and device != "meta" and torch.is_autocast_enabled(device):
            values = values.float()
        return operators.apply(values, self._packed, result, transposed, self.reference)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._packed = operators.pack(self._geometry)  # `torch.load(map_location=...)` moves every tensor that it finds

    def extra_repr(self) -> str:
        return str(self.geometry)
