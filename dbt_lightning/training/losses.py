"""The weighted sum of built-in losses and a user's own.

Built-in losses take slices (batch, 1, height, width) that are scaled so that tissue is about 1.
"""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import NoReturn, TypedDict, Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.analysis.measures.metrics import ssim_map
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.universal.fine_training import compressed
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.adversarial import Adversary
from dbt_lightning.training.self_supervision import SPLITS, held_out_loss

TERMS = ("mse", "l1", "ssim", "perceptual", "adversarial", *SPLITS)
PERCEPTUAL_NETWORK = "microsoft/resnet-50"

Function = Callable[..., Tensor]
Term = float | Function | tuple[float, Function | str]
Loss = Function | Mapping[str, Term]
"""One function, or a mapping from each term's name to a built-in term's weight, a function, or (weight, function)."""


class Offered(TypedDict, total=False):
    """What a user's loss may ask for by the names of its parameters, beside the `step`."""

    result: Tensor
    label: Tensor
    scan: Scan
    projector: Projector
    model: Reconstructor
    maps: Mapping[str, Tensor]
    mask: Tensor | None


_ARGUMENTS = (*Offered.__annotations__, "step")
_DATA_RANGE, _FAT_PER_MM = 2.0, 0.05
_MOST_SLICES = 8  # that the perceptual network sees in a step


def ssim_loss(images: Tensor, targets: Tensor) -> Tensor:
    """1 - SSIM (Wang et al. 2004) in uniform windows of up to 7 x 7."""
    window = [min(7, side) for side in images.shape[-2:]]
    return 1 - ssim_map(images / _DATA_RANGE, targets / _DATA_RANGE, window, sample_covariance=False).mean()


def log_mse(result: Tensor, label: Tensor, scan: Scan, projector: Projector, mask: Tensor | None) -> Tensor:
    """A loss on volumes in which a decibel counts alike in every breast. Voxels that no ray meets are left out."""
    seen = projector.adjoint(torch.ones_like(scan.projections)) > 0
    error = compressed(masked(result, label, mask) / _FAT_PER_MM) - compressed(label / _FAT_PER_MM)
    return ((error * seen).square().mean() + 0.004).log()


@cache
def _perceptual_layers() -> nn.Module:
    """The stem and the first two stages. They belong to no module, so that no checkpoint holds them."""
    try:
        from transformers import ResNetModel
        from transformers.utils import logging
    except ImportError:
        raise InputError(
            "The perceptual loss needs transformers. Install dbt-lightning with its `perceptual` extra."
        ) from None
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        with torch.random.fork_rng(devices=[]):
            network = ResNetModel.from_pretrained(PERCEPTUAL_NETWORK)
    except OSError:
        raise InputError(
            f"The perceptual loss needs {PERCEPTUAL_NETWORK} from huggingface.co, which cannot be reached. "
            "Run it once with a network connection, and it stays cached."
        ) from None
    return nn.ModuleList([network.embedder, *network.encoder.stages[:2]]).eval().requires_grad_(False)


def perceptual_loss(images: Tensor, targets: Tensor) -> Tensor:
    """The squared distance between ResNet-50's early features."""
    total = images.new_zeros(())
    ours, theirs = ((2 * x - _DATA_RANGE).expand(-1, 3, -1, -1) for x in (images, targets))
    for layer in _perceptual_layers().to(images.device).children():
        ours, theirs = layer(ours), layer(theirs)
        total = total + functional.mse_loss(ours, theirs)
    return total


def _few_slices(slices: Tensor, step: int) -> Tensor:
    stride = -(-len(slices) // _MOST_SLICES)
    return slices[step % stride :: stride]


def _signature_of(function: Callable[..., Tensor]) -> inspect.Signature:
    """A function that does not name its parameters, such as one written in C, is taken to be of (result, label)."""
    with suppress(ValueError):
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
        if all(first.kind is not first.VAR_POSITIONAL for first in list(signature.parameters.values())[:1]):
            return signature
    return inspect.signature(lambda result, label, /: None)


class CustomLoss(nn.Module):
    """A user's function or module, which is given those of `_ARGUMENTS` that its parameters name.

    Required parameters with other names take the result and the label, in that order.
    """

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        if inspect.isclass(function):
            raise InputError(f"The loss {function.__name__} is a class. Give an instance: {function.__name__}().")
        self.function = function
        self.signature = _signature_of(function)
        parameters = self.signature.parameters
        # A parameter that already has a value, such as from a `partial`, keeps it.
        unset = [name for name, p in parameters.items() if p.default is p.empty or p.default is None]
        self.roles = {name: role for name in unset if (role := "label" if name == "target" else name) in _ARGUMENTS}
        required = [n for n, p in parameters.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        free_roles = [role for role in ("result", "label") if role not in self.roles.values()]
        for name in required:
            if name not in self.roles and parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
                if not free_roles:
                    raise InputError(f"Nothing is known for the loss's parameter '{name}'. {suggest(name, _ARGUMENTS)}")
                self.roles[name] = free_roles.pop(0)
        self.needs_label = any(self.roles.get(name) == "label" for name in required)
        self.needs_scan = not {"scan", "projector"}.isdisjoint(self.roles.values())

    def forward(self, offered: Offered, step: int) -> Tensor:
        values = {**offered, "step": step}
        if set(self.roles.values()) <= {"result", "label", "step"}:  # it cannot apply a band's mask itself
            values["result"] = masked(offered["result"], offered["label"], offered["mask"])
        bound = self.signature.bind_partial()
        bound.arguments.update({name: values[role] for name, role in self.roles.items()})
        value = self.function(*bound.args, **bound.kwargs)
        if not isinstance(value, Tensor) or value.numel() != 1:
            found = f"one of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"A loss must return a tensor with one value, such as a mean, and not {found}.")
        return value.reshape(())


def masked(result: Tensor, label: Tensor | None, mask: Tensor | None) -> Tensor:
    """The result with the label's values outside the mask, so that no error counts there."""
    return result if mask is None or label is None else torch.where(mask, result, label)


def name_of_callable(function: object) -> str:
    function = getattr(function, "func", function)  # of a `partial`
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def not_stored(argument: str, name: str) -> Callable[..., NoReturn]:
    """Stands in for a user's code in a module that was loaded from a checkpoint, and fails when it is used."""

    def refuse(result: object = None) -> NoReturn:
        raise InputError(f"A checkpoint keeps only the name of {name}. Give {argument}= again to load_from_checkpoint.")

    refuse.__name__ = name
    return refuse


def _weight_and_function(term: Term) -> tuple[object, Function | str | None]:
    if isinstance(term, tuple | list) and len(term) == 2:
        return term
    return (1.0, term) if callable(term) else (term, None)


class WeightedLoss(nn.Module):
    """The weighted sum of built-in `TERMS` and a user's own."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        if not isinstance(loss, Mapping) and not callable(loss):
            raise InputError(f"loss must be a function, or a mapping such as {{'l1': 1}}, and not {loss!r}.")
        self.weights: dict[str, float] = {}
        self.custom: dict[str, CustomLoss] = {}
        terms = loss if isinstance(loss, Mapping) else {name_of_callable(loss): loss}
        for name, term in terms.items():
            weight, function = _weight_and_function(term)
            if not (callable(function) or isinstance(function, str)) and (weight is not term or name not in TERMS):
                raise InputError(f"There is no loss '{name}'. {suggest(str(name), TERMS)}")
            if isinstance(weight, bool) or not isinstance(weight, int | float) or not weight >= 0:
                raise InputError(f"loss.{name} is that term's weight, a number of 0 or more, not {weight!r}.")
            name = "custom" if name == "loss" else name  # "loss" is the name of the sum
            if weight:
                self.weights[name] = float(weight)
            if weight and function is not None:
                self.custom[name] = CustomLoss(not_stored("loss", function) if isinstance(function, str) else function)
        if not self.weights:
            raise InputError("Every term of the loss has weight 0. Give one a weight, such as loss.mse=1.")
        self.splits = [name for name in SPLITS if name in self.weights and name not in self.custom]
        """The terms that split the scan, and run the model on a part of it themselves."""
        self.built_in = [name for name in self.weights if name not in (*self.custom, *self.splits)]
        self.needs_result = len(self.splits) < len(self.weights)
        self.custom_modules = nn.ModuleList(self.custom.values())  # so that their weights are moved, trained and saved
        self.needs_label = bool(self.built_in) or any(term.needs_label for term in self.custom.values())
        self.needs_scan = bool(self.splits) or any(term.needs_scan for term in self.custom.values())
        self.adversary = Adversary() if "adversarial" in self.built_in else None
        if "perceptual" in self.built_in:
            _perceptual_layers()

    def description(self) -> dict[str, object]:
        """The terms as plain values for a checkpoint, with only the name of each function."""
        names = {name: name_of_callable(term.function) for name, term in self.custom.items()}
        return {name: [weight, names[name]] if name in names else weight for name, weight in self.weights.items()}

    def forward(self, images: Tensor, targets: Tensor, step: int = 0, **offered: Unpack[Offered]) -> dict[str, Tensor]:
        """Each term, and their weighted sum as `loss`. Built-in terms take the slices, and a user's take `offered`."""
        terms = {name: term(offered, step) for name, term in self.custom.items()}
        for split in self.splits:
            terms[split] = held_out_loss(split, offered["scan"], offered["projector"], offered["model"], step)
        for name, function in (("mse", functional.mse_loss), ("l1", functional.l1_loss), ("ssim", ssim_loss)):
            if name in self.built_in:
                terms[name] = function(images, targets)
        if "perceptual" in self.built_in:
            terms["perceptual"] = perceptual_loss(_few_slices(images, step), _few_slices(targets, step))
        if self.adversary is not None:
            fake, real = _few_slices(images, step), _few_slices(targets, step)
            if torch.is_grad_enabled():  # in training, the critic takes its own step first
                terms["critic"] = self.adversary.learn(fake.detach(), real, step)
            terms["adversarial"] = self.adversary(fake, real)
        return terms | {"loss": torch.stack([weight * terms[name] for name, weight in self.weights.items()]).sum()}
