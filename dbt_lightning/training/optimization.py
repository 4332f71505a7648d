"""The optimiser and its schedule."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import torch
from pytorch_lightning import Trainer
from torch import nn

from dbt_lightning.errors import InputError
from dbt_lightning.training.soap import SOAP

Algorithm = Callable[..., torch.optim.Optimizer]
Optimizer = Mapping[str, object] | Algorithm
"""The fields of `Optimization`, or its `algorithm` alone."""


def last_step(trainer: Trainer) -> int:
    """The step at which `max_steps` or `max_epochs` ends training, or -1 if neither does.

    Lightning's `estimated_stepping_batches` would start the stream before a resumed run knows its step.
    """
    limit, epochs = trainer.limit_train_batches, trainer.max_epochs or -1
    batches = min(trainer.num_training_batches, limit if isinstance(limit, int) else math.inf)
    by_epochs = epochs * math.ceil(batches / trainer.accumulate_grad_batches) if batches < math.inf else -1
    return min((steps for steps in (trainer.max_steps, by_epochs) if steps > 0), default=-1)


@dataclass(frozen=True)
class Optimization:
    """SOAP or Adam, with decoupled weight decay if there is any."""

    algorithm: Literal["soap", "adam"] | Algorithm = "soap"
    """A class or a function is called as `(parameters, lr=lr)`."""
    lr: float = 1e-3
    betas: tuple[float, float] = (0.9, 0.99)
    weight_decay: float = 0.0
    schedule: Literal["cosine", "step", "constant"] = "cosine"
    """`cosine` falls to 0 at the last step. `step` multiplies by `decay` every `decay_steps`."""
    decay: float = 0.5
    decay_steps: int = 1000
    warmup_steps: int = 20
    """But at most a fifth of the run."""
    ramp_steps: int | None = None
    """A warm-up that a short run does not shorten. A new optimiser's first steps would undo trained weights."""

    @classmethod
    def of(cls, given: Optimizer | None) -> "Optimization":
        """From its fields, or from an algorithm alone, which keeps any `lr` that a `partial` gives it."""
        if callable(given):
            return cls(given, getattr(given, "keywords", {}).get("lr", cls.lr))
        make: Callable[..., Optimization] = cls  # which checks its fields itself
        return make(**given or {})

    def __post_init__(self) -> None:
        # These go into the optimiser's state, where OmegaConf's and NumPy's types would make a checkpoint unsafe.
        plain = {name: float(getattr(self, name)) for name in ("lr", "weight_decay", "decay")}
        plain |= {name: int(getattr(self, name)) for name in ("decay_steps", "warmup_steps")}
        plain |= {"ramp_steps": int(self.ramp_steps)} if self.ramp_steps else {}
        vars(self).update(plain, betas=tuple(map(float, self.betas)))
        if not (self.lr > 0 and self.decay > 0 and self.decay_steps > 0):
            raise InputError("optimizer.lr, optimizer.decay and optimizer.decay_steps must be above 0.")
        if not (
            self.weight_decay >= 0
            and min(self.warmup_steps, self.ramp_steps or 0) >= 0
            and all(0 <= beta < 1 for beta in self.betas)
        ):
            raise InputError(
                "optimizer.weight_decay, warmup_steps and ramp_steps must be 0 or more, and betas from 0 to under 1."
            )

    def factor(self, step: int, last_step: int) -> float:
        """The learning rate at a step, over `lr`. An endless run has `last_step` -1, and no cosine."""
        warmup = min(self.warmup_steps, last_step // 5) if last_step > 0 else self.warmup_steps
        factor = min((step + 1) / (max(warmup, self.ramp_steps or 0) + 1), 1.0)
        if self.schedule == "cosine" and last_step > 0:
            return factor * (1 + math.cos(math.pi * min(step / last_step, 1))) / 2
        return factor * self.decay ** (step // self.decay_steps) if self.schedule == "step" else factor

    def build(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        if callable(self.algorithm):
            return self.algorithm(parameters, lr=self.lr)
        if self.algorithm == "soap":
            return SOAP(parameters, self.lr, self.betas, self.weight_decay)
        if self.algorithm != "adam":
            raise InputError(
                f"optimizer.algorithm is soap, adam or a class, not '{self.algorithm}'. A checkpoint keeps only the "
                "name of your own optimiser: give optimizer= again to load_from_checkpoint."
            )
        return torch.optim.AdamW(parameters, self.lr, self.betas, weight_decay=self.weight_decay, foreach=True)
