"""CNN_S, the network within each iteration of DIR-DBTnet."""

from torch import Tensor, nn
from torch.nn import functional

from dbt_lightning.models.execution import Conv3d, convolve_3d, zeroed

POOLING = 4
_DILATIONS = (1, 2, 4, 8)


class _ToOneChannel(Conv3d):
    """The same sums as Conv3d, in a third of the time: one output channel costs a CPU as much as three, so the three
    planes of the kernel run as channels, and are then shifted and added.
    """

    def forward(self, x: Tensor) -> Tensor:
        if self.kernel_size[0] == 1:
            return super().forward(x)
        planes = convolve_3d(x, self.weight.transpose(0, 2))
        before, here, after = functional.pad(planes.to(self.weight.dtype), (0, 0, 0, 0, 1, 1)).split(1, 1)
        return before[:, :, :-2] + here[:, :, 1:-1] + after[:, :, 2:] + self.bias


class _Context(nn.Module):
    """Adds to each voxel's features what dilated convolutions find in its coronal plane, on a coarser grid.

    What a narrow arc misses is broad in plane, and so beyond a few 3 × 3 × 3 kernels on fine voxels. The kernels are
    one row long in y, so a thin training band looks to them as a whole volume does.
    """

    def __init__(self, features: int, filters: int, depth: int) -> None:
        super().__init__()
        self.widen, self.narrow = nn.Linear(features, filters), zeroed(nn.Linear(filters, features))
        self.layers = nn.ModuleList(
            nn.Conv2d(filters, filters, (depth, 3), padding=(depth // 2 * d, d), dilation=d) for d in _DILATIONS
        )

    def forward(self, x: Tensor) -> Tensor:
        swapped = x.stride(3) < x.stride(4)  # as `convolve_3d` leaves a thin band; following it saves copies
        x = x.mT if swapped else x
        batch, _, depth, height, width = x.shape
        pooled = functional.avg_pool2d(x.transpose(1, 2).flatten(0, 1), POOLING, ceil_mode=True)
        coarse = self._across(pooled.unflatten(0, (batch, depth)).movedim(2, -1), y_axis=3 if swapped else 2)
        fine = functional.interpolate(coarse.flatten(0, 1).movedim(-1, 1), scale_factor=POOLING, mode="bilinear")
        x = x + fine.movedim(1, -1)[:, :height, :width].unflatten(0, (batch, depth)).movedim(-1, 1)
        return x.mT if swapped else x

    def _across(self, pooled: Tensor, y_axis: int) -> Tensor:
        """From and to (batch, z, y, x, channel), or that with y and x swapped."""
        coarse = self.widen(pooled.movedim(y_axis, 1))
        planes = coarse.flatten(0, 1).movedim(-1, 1)
        for layer in self.layers:
            planes = planes + layer(planes).relu()
        return self.narrow(planes.movedim(1, -1).reshape(coarse.shape)).movedim(1, y_axis).contiguous()


def cnn_s(channels: int, filters: int, layers: int, depth: int, context_filters: int) -> nn.Sequential:
    """`layers` hidden convolutions, `depth` slices deep, and one to a single channel that starts at zero."""

    def convolution(inputs: int, outputs: int, kind: type[Conv3d] = Conv3d) -> Conv3d:
        return kind(inputs, outputs, (depth, 3, 3), padding=(depth // 2, 1, 1))

    hidden = [convolution(filters if n else channels, filters) for n in range(layers)]
    parts: list[nn.Module] = []
    for layer in hidden:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
        parts += [layer, nn.ReLU(inplace=True)]
    if context_filters:
        parts.insert(2, _Context(filters, context_filters, depth))
    return nn.Sequential(*parts, zeroed(convolution(filters, 1, _ToOneChannel)))


def reach(layers: int, context_filters: int) -> int:
    """How far an output depends on its inputs. With a context it is a multiple of `POOLING`, as tiles need."""
    return POOLING * (sum(_DILATIONS) + 3 + layers // POOLING) if context_filters else layers + 1
