"""The part of `calibrate` that fits a geometry to a scan of beads."""

import logging
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dbt_lightning.commands.read_scan import Reader, Source
from dbt_lightning.commands.results import Result
from dbt_lightning.correction.alignment.beads import BeadFit, fit_to_beads
from dbt_lightning.errors import InputError
from dbt_lightning.io.lesion_table import read_points

log = logging.getLogger(__name__)

_MOST_BEADS = 1000


def calibrate_geometry(
    reader: Reader, found: list[Source], beads: Path | list[list[float]]
) -> tuple[Result, dict[str, object]]:
    """The result, and the keys of a geometry config."""
    if len(found) > 1:
        raise InputError(f"A geometry is fitted to one scan of beads, not {len(found)}.")
    points = read_points(beads) if isinstance(beads, Path) else beads
    if len(points) > _MOST_BEADS or any(len(point) != 3 or not np.isfinite(point).all() for point in points):
        raise InputError(f"beads= takes up to {_MOST_BEADS} centres, each of three numbers (z, y, x) in mm.")
    fit = fit_to_beads(reader(found[0]), np.array(points, float))
    before, after = (float(np.sqrt(np.nanmean(misses**2))) for misses in (fit.nominal_mm, fit.fitted_mm))
    log.info(
        f"The fitted geometry misses the beads' shadows by {after:.3f} mm, and the nominal one by {before:.3f} mm."
    )
    if after > fit.geometry.pixel_mm[1]:
        raise InputError(
            f"No geometry explains these beads: the best misses their shadows by {after:.2f} mm. Check their centres."
        )
    keys, grid = fit.geometry.to_dict(), fit.geometry.grid
    config: dict[str, object] = {"detector_shape": keys["detector_shape"], "pixel_mm": list(fit.geometry.pixel_mm)}
    config |= {key: keys[key] for key in ("volume_shape", "voxel_mm", "volume_center_mm")}
    config["vectors"] = {key: keys[key] for key in ("source_mm", "detector_center_mm", "row_step_mm", "col_step_mm")}
    if not fit.geometry.is_ct and np.allclose(grid.center_mm[1:], (grid.size_mm[1] / 2, 0)):
        # The volume then follows each breast's thickness.
        config |= {"gap_mm": float(grid.low_mm[0]), "volume_shape": None, "volume_center_mm": None}
    figures = {"misfit_mm": after, "nominal_misfit_mm": before}
    return Result(figures, partial(_figure, fit), geometry=fit.geometry), config


def _figure(fit: BeadFit) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for name, misses in ("nominal", fit.nominal_mm), ("fitted", fit.fitted_mm):
        axes.plot(np.sqrt(np.nanmean(misses**2, axis=1)), ".-", label=name)
    axes.set(xlabel="view", ylabel="RMS distance from the beads' shadows (mm)", ylim=(0, None))
    axes.legend()
    return figure
