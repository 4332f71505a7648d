"""The simultaneous algebraic reconstruction technique, with ordered subsets."""

from collections.abc import Iterator
from typing import ClassVar

from torch import Tensor

from dbt_lightning.correction.field.truncation import cut_sides, lies_on_support
from dbt_lightning.models import weights
from dbt_lightning.models.base import Iterative, require_positive
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_KEPT_VOXELS = 2**26  # beyond this many in all, each subset's coverage is computed again instead of kept


class Sweep:
    """One pass over a scan's views, a subset at a time, within the thickness mask."""

    def __init__(self, scan: Scan, projector: Projector, subsets: int) -> None:
        self.scan, self.mask = scan, scan.thickness_mask()
        self.views = weights.subsets(scan.geometry.views, subsets)
        self.parts = [projector.for_geometry(projector.geometry.select_views(views)) for views in self.views]
        lengths = weights.path_lengths(projector, self.mask)
        self.per_length = weights.only_valid(weights.reciprocal(lengths, 0.05), scan.valid)
        keep = len(self.parts) * scan.geometry.grid.voxels <= _KEPT_VOXELS
        self.gains = [self._gain(*subset) if keep else None for subset in zip(self.views, self.parts, strict=True)]

    def _gain(self, views: list[int], part: Projector) -> Tensor:
        valid = None if self.scan.valid is None else self.scan.valid[views]
        return weights.reciprocal(weights.coverage(part, self.mask, valid), 0.2) * self.mask

    def __call__(self, volume: Tensor, relaxation: float) -> Tensor:
        for views, part, gain in zip(self.views, self.parts, self.gains, strict=True):
            error = part.adjoint((self.scan.projections[views] - part(volume)) * self.per_length[views])
            gain = self._gain(views, part) if gain is None else gain
            volume = volume.addcmul(error, gain, value=relaxation).clamp(min=0)
        return volume


def even_start(scan: Scan, projector: Projector) -> Tensor:
    """Zero, unless tissue on a support lies where only some views see it. From zero, voxels that fewer subsets have
    corrected would lag behind, in a pattern that no view of a limited arc can tell from the truth."""
    if lies_on_support(scan.geometry) and (scan.valid is not None or cut_sides(scan).any()):
        return weights.mean_along_rays(scan, projector)
    return scan.projections.new_zeros(scan.geometry.volume_shape)


class SART(Iterative):
    """Andersen and Kak (1984). Each of `subsets` interleaved groups of views corrects the volume in turn."""

    tunable: ClassVar = {"iterations": (1, 300), "relaxation": (0.03, 1.9)}
    skips_invalid_pixels = True
    volumes_held, scans_held = 7.0, 3.0

    def __init__(self, iterations: int = 10, subsets: int = 25, relaxation: float = 0.8) -> None:
        super().__init__(iterations)
        require_positive(subsets=subsets, relaxation=relaxation)
        self.subsets, self.relaxation = subsets, relaxation

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        return even_start(scan, projector)

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        sweep = Sweep(scan, projector, self.subsets)
        while True:
            start = sweep(start, self.relaxation)
            yield start
