"""What the commands return. Each is a familiar type that also shows itself in a notebook."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, SupportsIndex

import torch
from torch import Tensor

from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.drawing import png
from dbt_lightning.io.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Volume(Tensor):
    """A (z, y, x) tensor that knows its `grid`. What is computed from it, copied or saved is a plain tensor."""

    grid: Grid
    maps: dict[str, Tensor]
    """The model's other results on that grid, such as "uncertainty"."""
    warnings: tuple[str, ...]
    provenance: Provenance | None
    """Its exam's tube, geometry and air kerma, and its method. None for a batch."""

    @classmethod
    def on(
        cls,
        grid: Grid,
        values: Tensor,
        maps: Mapping[str, Tensor] | None = None,
        warnings: Iterable[str] = (),
        provenance: Provenance | None = None,
    ) -> "Volume":
        volume = values.as_subclass(cls)
        volume.grid, volume.maps, volume.warnings, volume.provenance = (
            grid,
            dict(maps or {}),
            tuple(warnings),
            provenance,
        )
        return volume

    __torch_function__ = torch.nn.Parameter.__torch_function__  # type: ignore[assignment]

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.clone()

    def _repr_png_(self) -> bytes | None:
        from dbt_lightning.analysis.report.pictures import slices_figure

        return png(slices_figure({"attenuation in 1/mm": self}, self.grid)) if self.ndim == 3 else None


class Result(dict[str, Any]):
    """The figures of a command's JSON file, as items and as attributes. `figure()` draws the command's picture."""

    def __init__(self, figures: Mapping[str, object], figure: Callable[[], "Figure"], **others: object) -> None:
        super().__init__(figures)
        self.figure = figure
        vars(self).update(others)

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"This result has no {name}. It has {', '.join([*self, *vars(self)])}.")
        return self[name]

    def _repr_png_(self) -> bytes:
        return png(self.figure())
