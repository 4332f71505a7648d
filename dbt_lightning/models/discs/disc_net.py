"""DiscNet, our own network for a disc of one material with holes in it, scanned over a limited arc."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning._warnings import warn
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.discs.disc_rays import Beam, DiscRays
from dbt_lightning.models.execution import Learned, zeroed
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_DIAMETER_MM = 68.0, 71.5
_MOST_OUTLINE_MISS_MM = 0.1
_MOST_GAIN_ERROR = 0.2
_MOST_MISFIT = 2.0  # standard deviations
_LEAST_VARIANCE = 0.003  # so that the data can still overturn a voxel that the network is sure of
_REMEMBERED = 32  # training batches, of which 24 take turns


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        nn.init.kaiming_normal_(self.first.weight, nonlinearity="relu")

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class _Network(nn.Module):
    """A residual U-Net that starts at half resolution. It is also given its own features from the iteration before."""

    def __init__(self, inputs: int, filters: int) -> None:
        super().__init__()
        widths = [filters, 2 * filters, 3 * filters, 4 * filters]
        self.shrink = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in zip([inputs, *widths], widths, strict=False))
        self.recall = nn.ModuleList(zeroed(nn.Conv2d(width, width, 1, bias=False)) for width in widths[1:])
        self.down = nn.ModuleList(_Block(width) for width in widths[1:])
        self.narrow = nn.ModuleList(nn.Conv2d(widths[n + 1], widths[n], 1) for n in (2, 1, 0))
        self.up = nn.ModuleList(_Block(width) for width in widths[::-1])
        self.last = zeroed(nn.Conv2d(filters, 4, 1))

    def forward(self, x: Tensor, memory: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        skips = [self.shrink[0](x)]
        for level, block in enumerate(self.down):
            x = self.shrink[level + 1](skips[-1])
            skips.append(block(x + self.recall[level](memory[level]) if memory else x))
        x, kept = self.up[0](skips.pop()), []
        for level, narrow in enumerate(self.narrow):
            kept.append(x.detach() * (x.detach().square().mean(1, keepdim=True) + 1e-6).rsqrt())
            x = self.up[level + 1](functional.interpolate(narrow(x), scale_factor=2.0) + skips.pop())
        return 4 * functional.pixel_shuffle(self.last(x), 2)[:, 0], kept[::-1]


_Unfinished = dict[float, tuple[Tensor, list[Tensor]]]


class _Guess(NamedTuple):
    logits: Tensor
    """(batch, z, x): the log odds of a hole."""
    memory: list[Tensor]


class DiscNet(Learned):
    """Fits the disc's outline, and then asks the data and one U-Net in turn where the holes are.

    Only the U-Net runs on a GPU. The data steps need sparse matrices and float64, which Apple's lack.

    Args:
        iterations: of a reconstruction. All share their weights, so their number is free after training.
        data_steps: conjugate-gradient steps in each iteration.
        passes: reconstructions to average, each mirrored or moved in its own way.
        scale_per_mm, hardening_per_mm, air, glare, glare_mm: the `Beam` in the disc's material.
        outline_mm: how far outside the fitted circle the outline is drawn.
    """

    training_hints: ClassVar = {"geometry": "htc2022", "binning": 2, "data": "revisited_discs", "max_steps": 2000}
    needs_corrected_scans = False

    def __init__(
        self,
        iterations: int = 16,
        data_steps: int = 24,
        passes: int = 4,
        filters: int = 24,
        scale_per_mm: float = 0.048,
        hardening_per_mm: float = 0.0168,
        air: float = 0.012,
        glare: float = 0.07,
        glare_mm: float = 3.0,
        outline_mm: float = 0.05,
    ) -> None:
        super().__init__(scale_per_mm, bf16=False, recompute=False)
        require_positive(iterations=iterations, data_steps=data_steps, passes=passes, filters=filters)
        require_positive(scale_per_mm=scale_per_mm, hardening_per_mm=hardening_per_mm, glare_mm=glare_mm)
        if not 0 <= glare < 1:
            raise InputError(f"model.glare is a share of the signal, from 0 to under 1, not {glare}.")
        self.iterations, self.data_steps, self.passes, self.outline_mm = iterations, data_steps, passes, outline_mm
        self.beam = Beam(scale_per_mm, hardening_per_mm, air, glare, glare_mm)
        self.network = _Network(7, filters)
        self._unfinished: dict[float, _Guess] = {}
        self._prepared: dict[float, tuple[DiscRays, Tensor]] = {}

    def check(self, geometry: Geometry) -> None:
        if not geometry.is_2d or geometry.is_ct:
            raise InputError("DiscNet reconstructs one slice of a disc from a limited arc. Use geometry=htc2022.")

    def scan_warnings(self, scan: Scan, name: str) -> list[str]:
        twice = f"{name} corrects for the beam itself, and this scan is already corrected. Give correct=false."
        return super().scan_warnings(scan, name) + [twice] * bool(scan.corrected)

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        geometry = scan.geometry
        if type(projector) is not Projector:
            warn("DiscNet finds the holes with its own model of the rays. Your projector only sets the attenuation.")
        scans = scan.projections.cpu().reshape(-1, *geometry.projection_shape)
        rays = DiscRays(Scan(scans.repeat_interleave(self.passes, 0), geometry), self.beam)
        late, guess = [], None
        for iteration in counted(self.iterations):
            guess = self._improved(rays, guess, self.passes)
            if iteration >= self.iterations * 3 // 4:
                late.append(guess.logits.sigmoid() * rays.interior)
        if not self.training:
            _warn_if_unlike_training(rays, late[-1])
        share = rays.to_grid(torch.stack(late).mean(0), geometry, self.outline_mm).unflatten(0, (-1, self.passes))
        share = share.mean(1).view(*scan.projections.shape[:-3], *geometry.volume_shape).to(scan.projections.device)
        return share * fitted_per_mm(scan.projections, projector(share))

    def _improved(self, rays: DiscRays, guess: _Guess | None, passes: int = 1) -> _Guess:
        logits, memory = guess or (rays.even_holes().logit(), [])
        with torch.no_grad(), torch.autocast(logits.device.type, enabled=False):
            holes = logits.sigmoid() * rays.interior
            variance = (holes * (1 - holes) + _LEAST_VARIANCE) * rays.interior
            pull, filtered = rays.pull(holes, variance, self.data_steps)
            arc = torch.full_like(holes, rays.arc_deg / 30 - 2)
            inputs = [2 * holes - 1, (logits / 4).tanh(), (4 * variance * pull).asinh(), pull.asinh()]
            x = torch.stack([*inputs, (filtered / rays.arc_deg).asinh() / 2, torch.ones_like(arc), arc], -1)
            x = _varied(x * rays.interior[..., None], passes).movedim(-1, 1)
        logits, memory = self.network(x.to(next(self.network.parameters())), memory)
        return _Guess(_varied(logits.to(holes), passes, undo=True), memory)

    def own_loss(self, inputs: Scan, target: Tensor) -> Tensor:
        """The cross-entropy after one more iteration on these scans.

        A batch that comes again goes on from where it was left (`data.visits`). So every iteration gives a step of the
        optimiser, and the network learns to mend its own mistakes without a gradient through the data steps.
        """
        device, inputs, target = target.device, inputs.to("cpu"), target.cpu()
        key = float(inputs.projections.double().sum())
        if key not in self._prepared:
            with torch.autocast(target.device.type, enabled=False):
                rays = DiscRays(inputs, self.beam)
                holes = 1 - rays.from_grid(target[:, :, 0] / target.amax((1, 2, 3))[:, None, None], inputs.geometry)
            self._prepared[key] = rays, holes
        rays, holes = self._prepared[key]
        guess = self._improved(rays, self._unfinished.pop(key, None))
        self._unfinished[key] = _Guess(guess.logits.detach(), guess.memory)
        if len(self._unfinished) > _REMEMBERED:
            oldest = next(iter(self._unfinished))
            del self._unfinished[oldest]
            self._prepared.pop(oldest, None)
        return functional.binary_cross_entropy_with_logits(guess.logits, holes.clamp(0, 1), rays.interior).to(device)

    def training_state(self) -> _Unfinished:
        return {key: (guess.logits, guess.memory) for key, guess in self._unfinished.items()}

    def load_training_state(self, state: _Unfinished) -> None:
        weight = next(self.network.parameters())
        self._unfinished = {
            key: _Guess(logits, [x.to(weight) for x in memory]) for key, (logits, memory) in state.items()
        }


def _warn_if_unlike_training(rays: DiscRays, holes: Tensor) -> None:
    """The result is a clean disc with holes whatever was scanned, so the picture itself gives no sign."""
    diameters, miss = 2 * rays.circle[:, 2], float(rays.outline_miss_mm.max())
    odd = diameters[(diameters < _DIAMETER_MM[0]) | (diameters > _DIAMETER_MM[1])]
    if miss > _MOST_OUTLINE_MISS_MM:
        reason = f"this object's outline is {miss:.2g} mm off a circle"
    elif len(odd):
        reason = f"this one is {float(odd[0]):.1f} mm across"
    elif (error := float((rays.gain(holes) - 1).abs().max())) > _MOST_GAIN_ERROR:
        reason = f"this scan's attenuation is {error:.0%} off, as for another material or tube"
    elif (misfit := float(rays.misfit(holes).max())) > _MOST_MISFIT:
        reason = f"its result misses this scan by {misfit:.1f} times the expected error"
    else:
        return
    warn(
        f"DiscNet knows only acrylic discs 70 mm across under one beam, and {reason}. "
        "Do not trust the result: compare it with model=tv."
    )


def _varied(images: Tensor, passes: int, undo: bool = False) -> Tensor:
    """Every second pass of (batch, z, x, ...) is mirrored, and each pair is moved against the network's strides."""
    varied = []
    for index, image in enumerate(images):
        pair, mirrored = divmod(index % passes, 2)
        image = image.roll(-pair if undo else pair, 0)
        varied.append(image.flip(1).roll(pair, 1) if mirrored else image.roll(-pair if undo else pair, 1))
    return torch.stack(varied)


def fitted_per_mm(line_integrals: Tensor, paths_mm: Tensor) -> Tensor:
    """(..., 1, 1, 1): the one attenuation that best explains a scan. A hardened beam has no true one."""
    dims = (-3, -2, -1)
    return (line_integrals * paths_mm).sum(dims, keepdim=True) / paths_mm.square().sum(dims, keepdim=True)
