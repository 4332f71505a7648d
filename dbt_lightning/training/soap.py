"""SOAP (Vyas et al. 2024): Adam, in the eigenbasis of each weight's gradient covariance.

The networks here are small and their steps costly, so the rotations take little time and save many steps.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import StateDict

_REFRESH_STEPS = 10  # between new eigenbases. Until the first, it is plain Adam.
_LONGEST_AXIS = 128  # a longer one would cost more to rotate than it saves
_EPSILON = 1e-8


def _rotated(x: Tensor, *bases: Tensor) -> Tensor:
    """Each axis of x times its matrix. Each product moves the first axis to the end, and an empty matrix only that."""
    result = x
    for side, basis in zip(x.shape, bases, strict=True):
        result = result.reshape(side, -1).T
        result = result @ basis if len(basis) else result
    return result.reshape(x.shape)


class SOAP(torch.optim.Optimizer):
    """A convolution's weight has three factors: outputs, inputs and taps. Biases and scalars take Adam's step."""

    def __init__(
        self, parameters: Iterable[nn.Parameter], lr: float, betas: tuple[float, float], weight_decay: float
    ) -> None:
        super().__init__(parameters, {"lr": lr, "betas": betas, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(parameter.grad, self.state[parameter], *group["betas"])
                    parameter.mul_(1 - group["lr"] * group["weight_decay"]).sub_(
                        direction.view(parameter.shape), alpha=group["lr"]
                    )
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: StateDict, beta1: float, beta2: float) -> Tensor:
        is_weight = gradient.ndim > 1
        gradient = gradient.reshape(*gradient.shape[:2], -1) if is_weight else gradient
        if not state:
            sides = [side if side <= _LONGEST_AXIS else 0 for side in gradient.shape if is_weight]
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            state["covariances"] = [gradient.new_zeros(side, side) for side in sides]
            state["bases"] = [torch.eye(side).to(gradient) for side in sides]
        state["step"] = step = state["step"] + 1
        mean, bases = state["mean"].lerp_(gradient, 1 - beta1), state["bases"]
        for axis, covariance in enumerate(state["covariances"]):
            if not len(covariance):
                continue
            rows = gradient.movedim(axis, 0).flatten(1)
            covariance.addmm_(rows, rows.T, beta=beta2, alpha=1 - beta2)
            if step % _REFRESH_STEPS == 0 and covariance.isfinite().all():
                basis = torch.linalg.eigh(covariance.cpu().double())[1].to(gradient)
                # The second moments move into the new basis as variances of independent terms would.
                moved = state["square"].movedim(axis, -1) @ (bases[axis].T @ basis).square()
                state["square"], bases[axis] = moved.movedim(-1, axis).contiguous(), basis
        if is_weight:
            gradient, mean = _rotated(gradient, *bases), _rotated(mean, *bases)
        square = state["square"].lerp_(gradient.square(), 1 - beta2)
        direction = mean / ((square / (1 - beta2**step)).sqrt_().add_(_EPSILON).mul_(1 - beta1**step))
        return _rotated(direction, *(basis.T for basis in bases)) if is_weight else direction
