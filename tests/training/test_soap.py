import torch
from torch import nn

from dbt_lightning.training.soap import SOAP


def fit(kind, steps):
    """A convolution whose input channels are nearly equal, which is what slows Adam."""
    torch.manual_seed(0)
    x = (torch.randn(8, 1, 9, 9) + 0.05 * torch.randn(8, 4, 9, 9)).double()
    teacher, layer = nn.Conv2d(4, 2, 3).double(), nn.Conv2d(4, 2, 3).double()
    optimizer = kind(layer.parameters(), lr=0.03, betas=(0.9, 0.9), weight_decay=0.001)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        optimizer.zero_grad()
        loss = (layer(x) - teacher(x).detach()).square().mean()
        loss.backward()
        optimizer.step()
    return layer.state_dict(), loss.item()


def test_it_is_adamw_until_its_first_eigenbasis():
    torch.testing.assert_close(fit(SOAP, 9)[0], fit(torch.optim.AdamW, 9)[0])


def test_it_beats_adam_where_inputs_are_correlated():
    assert fit(SOAP, 200)[1] < 0.1 * fit(torch.optim.AdamW, 200)[1]
