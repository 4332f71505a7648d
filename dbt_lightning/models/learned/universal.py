"""One model for any DBT scanner, at the scan's own resolution."""

from torch import Tensor

from dbt_lightning.geometry.grid import resample
from dbt_lightning.models.learned.fine_stage import refined
from dbt_lightning.models.learned.two_stage import CoarseEstimates, TwoStage
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan


class Universal(TwoStage):
    """Networks find the whole breast's outline, depth and attenuation in voxels 1.2 mm wide. A fine stage without
    weights then fits that volume to the data in the scan's own voxels, and gathers clear calcifications into a slice.

    Args:
        rounds: how often a network and a fit to the data take turns.
        widths: the channels at each level of a network, which is a U-Net.
    """

    def scan_warnings(self, scan: Scan, name: str) -> list[str]:
        distorts = (
            f"{name} can distort calcifications: it may draw solid ones as rings, and dim those in a cluster. "
            "pretrained:universal2 shows them more truly."
        )
        return [*super().scan_warnings(scan, name), distorts]

    def refine(self, band: Scan, projector: Projector, estimates: CoarseEstimates, rows: slice) -> Tensor:
        fit = self.data_fit(band, projector)
        fit.hull.mul_(band.under_paddle())
        first, *others = (resample(maps[0], grid, band.geometry.grid, "linear") for maps, grid in estimates)
        start = sum(others, first).mul_(fit.hull).div_(len(estimates))
        del first, others
        return refined(fit, start)[None]
