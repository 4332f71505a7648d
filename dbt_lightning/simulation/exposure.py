"""From line integrals at one energy to what a real beam gives: hardened, and with scatter."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.beam import Beam
from dbt_lightning.physics.cells import Cells, view_groups
from dbt_lightning.physics.scatter import ScatterModel, Setting
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.breast import Seed
from dbt_lightning.simulation.phantom import Phantom
from dbt_lightning.xray import XRay


def check_beam(xray: XRay, geometry: Geometry) -> None:
    """Refuse, before any work, a beam that cannot be simulated on this geometry."""
    if xray.is_ideal or not xray.scatter:
        return
    if geometry.parallel:
        raise InputError("Scatter needs a point source, and this geometry has a parallel beam. Add xray.scatter=false.")
    if xray.scatter == "monte_carlo":
        from dbt_lightning.physics.exact_scatter import check_exact_scatter

        check_exact_scatter(geometry)


def tube_for(phantom: Phantom, geometry: Geometry, xray: XRay, seed: Seed) -> XRay:
    """`xray` with every setting filled in, or drawn, for this phantom."""
    check_beam(xray, geometry)
    return xray.completed(phantom.thickness_mm, geometry.is_ct, np.random.default_rng((*np.atleast_1d(seed), 0, 14)))


class Exposure:
    """One phantom in a completed real beam. `whole` is its noiseless scan at one energy, over the whole field.

    Scatter comes from all of the breast, but is smooth. So for a band at full resolution, `whole` may be coarse.
    """

    def __init__(self, phantom: Phantom, whole: Scan, xray: XRay, seed: Seed) -> None:
        geometry, self._phantom = whole.geometry, phantom
        self.beam, self.cells = Beam.of(xray, geometry.is_ct), Cells.over(geometry)
        logarithm, paths = self._primary(whole)
        self.scatter: Tensor | None = None
        if xray.scatter == "monte_carlo":
            from dbt_lightning.physics.exact_scatter import exact_scatter, smoothed, transport_grid

            grid = transport_grid(geometry.with_grid(phantom.flanked_grid(geometry)), phantom.thickness_mm)
            noisy = exact_scatter(phantom.attenuation(grid), grid, self.cells, xray, geometry.is_ct, seed)[1]
            self.scatter = smoothed(noisy, self.cells.geometry) * xray.scatter_scale
        elif xray.scatter:
            primary = torch.cat([self.cells.mean(views.neg().exp_(), geometry) for views in view_groups(logarithm)])
            paths = self.cells.mean(paths, geometry)
            setting = Setting.of(self.beam, self.cells, phantom.thickness_mm or float(paths.max()))
            self.scatter = ScatterModel(self.cells, setting, geometry.is_ct)(-primary.log(), paths) * xray.scatter_scale
        del paths
        self.whole = self._with_scatter(whole, logarithm)

    def __call__(self, clean: Scan) -> Scan:
        """What the beam makes of a noiseless scan of this phantom on the same detector, or on a band of it."""
        return self._with_scatter(clean, self._primary(clean)[0])

    def _primary(self, clean: Scan) -> tuple[Tensor, Tensor]:
        """The unscattered signal's negative logarithm, and each ray's path in tissue."""
        assert clean.label is not None
        paths = Projector(clean.geometry)((clean.label / self.beam.fat_per_mm).clamp_(0, 1))
        for flank in self._phantom.flanks(clean.geometry):
            filled = torch.from_numpy(self._phantom.attenuation(flank) / self.beam.fat_per_mm).clamp_(0, 1)
            paths += Projector(clean.geometry.with_grid(flank))(filled)
        logarithm = torch.empty_like(paths)
        for out, *ray in zip(*map(view_groups, (logarithm, clean.projections, paths)), strict=True):
            out.copy_(self.beam.harden(*ray))
        return logarithm, paths

    def _with_scatter(self, clean: Scan, logarithm: Tensor) -> Scan:
        if self.scatter is not None:
            groups = view_groups(logarithm)
            for views, scatter in zip(groups, self.scatter.split(len(groups[0])), strict=True):
                views.neg_().exp_().add_(self.cells.spread(scatter, clean.geometry)).log_().neg_()
        return replace(clean, projections=logarithm, xray=self.beam.xray)
