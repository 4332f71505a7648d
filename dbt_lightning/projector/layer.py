"""The projector as a PyTorch module."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from dbt_lightning._devices import Device
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import operators


class Projector(nn.Module):
    """Line integrals of a volume, by the fastest kernel that the geometry and the input's device allow.

    It has no parameters or buffers, and follows its input's device. `reference=True` always takes the plain PyTorch
    path, as float64 does. Half-precision input is summed in float32, and under autocast the result stays float32.

    For physics of your own, override `forward` and `adjoint`. Every method then projects through your subclass.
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

    def for_geometry(self, geometry: Geometry) -> Self:
        """The same operator on a cropped, padded or resampled geometry, or on some of the views.

        It is a shallow copy, so a subclass keeps its attributes. Override this if any of them depend on the geometry.
        """
        if geometry == self._geometry and geometry.tracked is self._geometry.tracked:
            return self
        other = copy.copy(self)
        other._geometry, other._packed = geometry, operators.pack(geometry)
        other._shapes = geometry.volume_shape, geometry.projection_shape
        return other

    @torch.no_grad()
    def norm(self, steps: int = 20, device: Device = "cpu") -> float:
        """‖A‖, the largest singular value, by power iteration on AᵀA. It approaches the true value from below."""
        volume = torch.ones(self._shapes[0], dtype=torch.float32, device=device)
        for _ in range(steps):
            volume = self.adjoint(self(volume / _dot(volume, volume).sqrt()))
            volume = volume / volume.abs().max().clamp(min=1e-30)
        projected = self(volume)
        return float((_dot(projected, projected) / _dot(volume, volume)).sqrt())

    def least_squares(
        self,
        projections: Tensor,
        steps: int,
        weight: Callable[[Tensor], Tensor] = lambda rays: rays,
        preconditioner: Tensor | None = None,
    ) -> Tensor:
        """So many conjugate-gradient steps from zero toward the x that minimises (Ax − b)ᵀ W (Ax − b).

        `weight` applies W, which must be symmetric and positive. `preconditioner` scales each voxel's gradient. Each
        item of a batch is solved by itself, and the result is differentiable.
        """
        if steps < 1:
            raise InputError(f"least_squares needs at least 1 step, not {steps}.")
        residual, volume, direction, last_size = weight(projections), None, None, projections.new_ones(())
        for _ in range(steps):
            gradient = self.adjoint(residual)
            scaled = gradient if preconditioner is None else gradient * preconditioner
            size = _dot(gradient, scaled)
            direction = scaled if direction is None else scaled.addcmul(direction, size / last_size)
            del gradient, scaled
            projected = self(direction)
            weighted = weight(projected)
            length, last_size = size / _dot(projected, weighted), size
            volume = direction * length if volume is None else volume.addcmul(direction, length)
            residual = residual.addcmul(weighted, length, value=-1)
        assert volume is not None
        return volume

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
        applied = operators.apply(values, self._packed, result, transposed, self.reference)
        if self._geometry.tracked is None or not torch.is_grad_enabled():
            return applied
        return operators.with_vector_gradient(applied, self._geometry.tracked, values, self._packed, transposed)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._packed = operators.pack(self._geometry)  # `torch.load(map_location=...)` moves every tensor that it finds

    def extra_repr(self) -> str:
        return str(self.geometry)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if a.numel() > 2**22 and a.is_cpu and a.shape == b.shape and not (a.requires_grad or b.requires_grad):
        # A product the size of a whole volume costs more to allocate than to compute.
        planes = [torch.dot(x.flatten(), y.flatten()) for x, y in zip(a.flatten(0, -3), b.flatten(0, -3), strict=True)]
        return torch.stack(planes).view(*a.shape[:-2], 1, 1).sum(-3, keepdim=True) + 1e-12
    return (a * b).sum((-3, -2, -1), keepdim=True) + 1e-12
