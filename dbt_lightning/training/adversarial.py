"""The Wasserstein critic with a gradient penalty (Gulrajani et al. 2017)."""

import itertools

import torch
from torch import Tensor, distributed, nn
from torch.optim.optimizer import StateDict

_PENALTY = 10.0


class Adversary(nn.Module):
    """A small convolutional critic that trains itself.

    Its optimiser is its own, and its weights need gradients only within `learn`. So Lightning and DDP see one
    optimiser, a step counts once, and clipping and accumulation work as they do for any loss.
    """

    def __init__(self, filters: int = 16) -> None:
        super().__init__()
        widths = [1, filters, 2 * filters, 4 * filters]
        pairs = [(nn.Conv2d(a, b, 3, stride=2, padding=1), nn.LeakyReLU(0.2)) for a, b in itertools.pairwise(widths)]
        self.critic = nn.Sequential(
            *(layer for pair in pairs for layer in pair), nn.Conv2d(widths[-1], 1, 1, bias=False)
        )
        self.optimizer = torch.optim.Adam(self.critic.parameters(), lr=2e-4, betas=(0.0, 0.9))
        self.critic.requires_grad_(False)
        self._saved: StateDict | None = None

    def score(self, images: Tensor) -> Tensor:
        return self.critic(images).mean(dim=(1, 2, 3))

    def forward(self, fake: Tensor, real: Tensor) -> Tensor:
        """The critic's estimate of the Wasserstein distance, which the generator lowers."""
        return self.score(real).mean() - self.score(fake).mean()

    def learn(self, fake: Tensor, real: Tensor, step: int) -> Tensor:
        """One step of the critic. Its randomness comes from `step`, so that a resumed run repeats it."""
        if self._saved is not None:  # loaded only now that the weights are on their device
            self.optimizer.load_state_dict(self._saved)
            self._saved = None
        self.critic.requires_grad_(True)
        fake = fake.to(next(self.critic.parameters()).dtype)
        with torch.autocast(fake.device.type, enabled=False):
            share = torch.rand(len(fake), 1, 1, 1, generator=torch.Generator().manual_seed(step)).to(fake)
            between = fake.lerp(real.to(fake), share).requires_grad_()
            (slope,) = torch.autograd.grad(self.score(between).sum(), between, create_graph=True)
            # Scores are means over pixels, so a slope of 1 is measured against the root mean square of a change.
            steepness = (slope.square().sum(dim=(1, 2, 3)) * fake[0].numel() + 1e-12).sqrt()
            loss = _PENALTY * (steepness - 1).square().mean() - self(fake, real.to(fake))
            parameters = list(self.critic.parameters())
            for parameter, gradient in zip(parameters, torch.autograd.grad(loss, parameters), strict=True):
                if distributed.is_available() and distributed.is_initialized():
                    gradient = gradient.contiguous() / distributed.get_world_size()
                    distributed.all_reduce(gradient)
                parameter.grad = gradient
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.critic.requires_grad_(False)
        return loss.detach()

    def optimizer_state(self) -> StateDict:
        return self._saved or self.optimizer.state_dict()

    def restore_optimizer(self, state: StateDict) -> None:
        self._saved = state
