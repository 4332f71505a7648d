"""Landweber's iteration and conjugate gradients, called as torch-radon's are.

Each returns the solution or, given a `callback`, the solution and a list of what the callback returned.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol

import torch
from torch import Tensor

from dbt_lightning._devices import Device

Solution = Tensor | tuple[Tensor, list[object]]
Callback = Callable[..., object]


class Operator(Protocol):
    def forward(self, x: Tensor, /) -> Tensor: ...

    def backward(self, sinogram: Tensor, /) -> Tensor: ...


class Landweber:
    """x ← projection(x − α backward(forward(x) − y)). With `grad`, the result can be differentiated."""

    def __init__(
        self, operator: Operator, projection: Callable[[Tensor], Tensor] | None = None, grad: bool = False
    ) -> None:
        self.operator, self.projection, self.grad = operator, projection, grad

    @torch.no_grad()
    def estimate_alpha(
        self, img_size: int, device: Device | None = None, n_iter: int = 50, batch_size: int = 8
    ) -> float:
        """The step at which the iteration stops converging, by the power method. Take a little less."""
        dims = _dimensions(self.operator)
        probes = torch.randn(batch_size, *[img_size] * dims, device=device)
        for _ in range(max(n_iter, 1)):
            probes = self.operator.backward(self.operator.forward(probes / _dot(probes, probes, dims).sqrt()))
        return 2 / math.sqrt(_dot(probes, probes, dims).max())

    def run(
        self, x_zero: Tensor, y: Tensor, alpha: float, iterations: int = 100, callback: Callback | None = None
    ) -> Solution:
        def steps(x: Tensor) -> Iterator[tuple[Tensor]]:
            while True:
                x = x + alpha * self.operator.backward(y - self.operator.forward(x))
                x = x if self.projection is None else self.projection(x)
                yield (x,)

        with torch.set_grad_enabled(self.grad):
            return _solution(x_zero, steps(x_zero), iterations, callback)


def cg(
    forward: Callable[[Tensor], Tensor],
    x: Tensor,
    y: Tensor,
    callback: Callback | None = None,
    max_iter: int = 500,
    tol: float = 1e-5,
) -> Solution:
    """Solve forward(x) = y for each image, where `forward` is symmetric and positive definite (Hestenes and Stiefel).

    It stops at a residual of `tol` times ‖y‖. The callback gets the solution so far and its residual.
    """

    def steps(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        direction = residual = y - forward(x)
        left, enough = _dot(residual, residual, 2), tol**2 * _dot(y, y, 2)
        while (left > enough).any():
            image = forward(direction)
            length = _ratio(left, _dot(direction, image, 2), left > enough)
            x, residual = x + length * direction, residual - length * image
            yield x, residual
            before, left = left, _dot(residual, residual, 2)
            direction = residual + _ratio(left, before, left > enough) * direction

    return _solution(x, steps(_batch(x, 2), _batch(y, 2)), max_iter, callback)


def cgne(
    operator: Operator,
    x: Tensor,
    y: Tensor,
    callback: Callback | None = None,
    max_iter: int = 5000,
    tol: float = 1e-5,
) -> Solution:
    """Minimise ‖forward(x) − y‖ for each image, until the backprojected residual is `tol` times ‖y‖."""
    dims = _dimensions(operator)

    def steps(x: Tensor, y: Tensor) -> Iterator[tuple[Tensor]]:
        residual = y - operator.forward(x)
        direction = slope = operator.backward(residual)
        left, enough = _dot(slope, slope, dims), tol**2 * _dot(y, y, dims)
        while (left > enough).any():
            # An exact line search holds whatever the scale of `backward`, which follows the voxel's size.
            image = operator.forward(direction)
            length = _ratio(_dot(residual, image, dims), _dot(image, image, dims), left > enough)
            x, residual = x + length * direction, residual - length * image
            yield (x,)
            slope = operator.backward(residual)
            before, left = left, _dot(slope, slope, dims)
            direction = slope + _ratio(left, before, left > enough) * direction

    return _solution(x, steps(_batch(x, dims), _batch(y, dims)), max_iter, callback)


def _solution(start: Tensor, steps: Iterator[tuple[Tensor, ...]], count: int, callback: Callback | None) -> Solution:
    x, seen = start.clone(), []
    for state in islice(steps, count):
        x = state[0].reshape(start.shape)
        if callback is not None:
            seen.append(callback(*state))
    return x if callback is None else (x, seen)


def _dimensions(operator: Operator) -> int:
    """Users bring operators of their own, which are taken to be 2D."""
    volume = getattr(operator, "volume", None)
    return volume.num_dimensions() if volume is not None and hasattr(volume, "num_dimensions") else 2


def _batch(values: Tensor, dims: int) -> Tensor:
    return values.reshape(-1, *values.shape[-dims:])


def _dot(a: Tensor, b: Tensor, dims: int) -> Tensor:
    return (a * b).sum(tuple(range(-dims, 0)), keepdim=True)


def _ratio(above: Tensor, below: Tensor, active: Tensor) -> Tensor:
    """0 for the images that are done, which would otherwise divide by zero."""
    active = active & (below > 0)
    return above * active / below.where(active, 1)
