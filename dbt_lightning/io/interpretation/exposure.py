"""Settling a scan's exposure: the user's keys are obeyed, and a header is a prior that the views may correct."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import block_means
from dbt_lightning.correction.counts.detector_range import CLIPPED
from dbt_lightning.correction.exposure.beliefs import (
    ESTIMATED,
    FROM_HEADER,
    GIVEN,
    Alternative,
    Belief,
    exactly,
    measured,
    stated,
)
from dbt_lightning.correction.exposure.fit import Estimate, Priors, estimate_exposure
from dbt_lightning.correction.exposure.readings import resting
from dbt_lightning.correction.exposure.shadow import is_tomosynthesis
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import GLAND_ERROR, Figure
from dbt_lightning.io.formats.contents import Contents, Mammogram
from dbt_lightning.io.interpretation.levels import Views
from dbt_lightning.io.interpretation.tube import TubeBeliefs, tube_beliefs
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

_THICKEST_MM = 150.0
_THIN_MM, _LIGHTEST_PER_MM, _DENSEST_PER_MM = 15.0, 0.012, 0.15
_ANY_THICKNESS, _ANY_SUPPORT = measured(55, 25), measured(20, 12)
_KNOWN_WITHIN_MM = 5.0  # the standard deviation beyond which a thickness or a height counts as unknown
_LARGEST_GAP_MM = 25.0


def with_exposure(
    scan: Scan, views: Views, contents: Contents, keys: Mapping[str, object], options: ScanOptions
) -> Scan:
    """The scan with its thickness, tube and levels, on a volume that holds the breast. `keys` are `Scanner`'s."""
    thickness = options.thickness_mm or contents.thickness_mm
    is_compressed = is_tomosynthesis(scan.geometry) and keys.get("gap_mm", 0) is not None
    if thickness is not None:
        _check_thickness(thickness, scan, views, is_compressed, is_given=bool(options.thickness_mm))
    scan = replace(scan, thickness_mm=thickness)
    tube = tube_beliefs(
        scan, options.xray, contents, is_ge=str(keys.get("name")).startswith("ge_"), shows_air=bool(views.has_air.any())
    )
    if not views.has_air.any() and (tube.may_be_ideal or not is_compressed):
        name_it = " For a breast it is enough to name the tube, as in xray=w_al." * is_compressed
        raise InputError(f"{CLIPPED}{name_it}")
    if not is_compressed:
        return _as_stated(scan, views, tube)

    is_placed = contents.mammogram is None or any(
        keys.get(key) is not None for key in ("gap_mm", "vectors", "volume_center_mm")
    )
    source = "from the file" if contents.mammogram is None else FROM_HEADER
    priors = Priors(
        thickness=(
            _ANY_THICKNESS if thickness is None
            else exactly(thickness) if options.thickness_mm
            else stated(thickness, source, (0.5, 3.2), (0.02, 15))
        ),
        support=(
            exactly(float(scan.geometry.grid.low_mm[0]), "from the geometry") if is_placed
            else _support(contents.mammogram or Mammogram())
        ),
        offset=[each._replace(value=each.value - views.offset[0].value) for each in views.offset],
        has_air=np.broadcast_to(views.has_air.ravel(), scan.geometry.views),
        tubes=tube.tubes,
        may_be_ideal=tube.may_be_ideal,
        kvp=tube.kvp,
        scatter=tube.scatter,
    )  # fmt: skip
    estimate = estimate_exposure(scan, views.saturated, priors)
    scan = _placed(estimate, has_own_depth=keys.get("volume_shape") is not None, is_placed=is_placed)
    scan = replace(scan, xray=estimate.guess.xray or tube.ideal, exposure=_figures(scan, estimate, views))
    log.info(tube.told(scan.xray))
    return scan


def _check_thickness(thickness: float, scan: Scan, views: Views, is_compressed: bool, *, is_given: bool) -> None:
    if not 0 < thickness < 1000:
        raise InputError(f"A thickness of {thickness:g} mm is impossible. Give the breast's with thickness_mm=.")
    if not is_compressed:
        return
    said = f"{'thickness_mm' if is_given else 'The thickness in the file'} is {thickness:g} mm"
    if thickness > _THICKEST_MM and not is_given:
        raise InputError(f"{said}, which no compressed breast is. Give the right one with thickness_mm=.")
    view = block_means(scan.projections[[scan.geometry.views // 2]].numpy())
    if thickness < _THIN_MM and np.percentile(view, 90) > _DENSEST_PER_MM * thickness:
        raise InputError(
            f"{said}, but the views show far more tissue than that. If it is in cm, give "
            f"thickness_mm={10 * thickness:g}."
        )
    is_blank_measured = views.blank_source != GIVEN and views.has_air.any()
    if is_blank_measured and np.percentile(view, 99.5) < _LIGHTEST_PER_MM * thickness:
        raise InputError(
            f"{said}, but nothing in the views is that much darker than their brightest part. If tissue fills them, "
            "they show no air in which to measure the blank counts. Give blank=COUNTS, or flat=FILE."
        )


def _as_stated(scan: Scan, views: Views, tube: TubeBeliefs) -> Scan:
    """For CT and single slices, where no plates give the fat a known path. Saturated rays are taken for air, but
    those beside the shadow, which cross thin tissue, are not used."""
    from scipy.ndimage import maximum_filter

    xray = tube.likeliest(scan)
    log.info(tube.told(xray))
    if views.saturated is None:
        return replace(scan, xray=xray)
    values, width = scan.projections.numpy(), 2 * max(round(0.008 * max(scan.geometry.detector_shape)), 1) + 1
    rims = views.saturated & (values > 0.1) & maximum_filter(~views.saturated & (values > 0.1), (1, width, width))
    values[views.saturated] = 0
    valid = torch.from_numpy(~rims) if scan.valid is None else scan.valid & torch.from_numpy(~rims)
    return replace(scan, xray=xray, valid=None if valid.all() else valid)


def _support(header: Mammogram) -> Belief:
    """Makers disagree on what their distances end at, so each reading of them is an alternative."""
    likely, others = header.likely_gap_mm, [gap for gap in header.possible_gaps_mm if gap != header.likely_gap_mm]
    if likely is not None and not header.possible_gaps_mm:
        return stated(likely, FROM_HEADER, (0.04, 1.0), (0.005, 10))
    rest = [Alternative(0.2 / len(others), gap, 0, FROM_HEADER) for gap in others]
    if likely is None:
        return [*rest, _ANY_SUPPORT[0]._replace(probability=0.1)]
    if likely == header.usual_gap_mm:
        return [*stated(likely, "as usual for this maker", (0.12, 1.3), (0.04, 8)), *rest]
    return [*stated(likely, FROM_HEADER, (0.1, 15)), *rest]


def _placed(estimate: Estimate, *, has_own_depth: bool, is_placed: bool) -> Scan:
    """On a volume from the support to the paddle, with room for two standard deviations of the thickness."""
    scan, guess, posterior = estimate.scan, estimate.guess, estimate.posterior
    grid, thickness = scan.geometry.grid, round(guess.thickness_mm, 2)
    depth = float(grid.size_mm[0])
    if posterior.spread(support=1) > _KNOWN_WITHIN_MM:
        warn(
            "Neither the header nor the views give the support's height, so the volume starts at the detector and is "
            "not masked. Set geometry.gap_mm, or name the scanner with geometry=."
        )
        depth = depth if has_own_depth or scan.thickness_mm is None else thickness + _LARGEST_GAP_MM
        return replace(scan, geometry=resting(scan.geometry, 0.0, depth), thickness_mm=None)
    support = float(grid.low_mm[0]) if is_placed else max(round(guess.support_mm, 2), 0.0)
    if scan.thickness_mm is None and (posterior.spread(thickness=1) > _KNOWN_WITHIN_MM or not estimate.is_compressed):
        log.info(
            "The thickness is unknown and the views do not show it, so the whole volume is open. Give thickness_mm=."
        )
        return replace(scan, geometry=resting(scan.geometry, support, depth))
    room = float(math.floor(2 * min(posterior.deviation(thickness=1), _KNOWN_WITHIN_MM) + 0.25))
    if has_own_depth and thickness <= depth + room + grid.voxel_mm[0] and (scan.thickness_mm or 0) <= depth:
        thickness = min(thickness, round(depth, 6))
    else:
        depth = max(thickness + room, depth * has_own_depth)
    geometry = resting(scan.geometry, support, depth)
    return replace(scan, geometry=geometry, thickness_mm=thickness, paddle=replace(guess.paddle, room_mm=room))


def _figures(scan: Scan, estimate: Estimate, views: Views) -> tuple[Figure, ...]:
    guess, posterior = estimate.guess, estimate.posterior

    def figure(name: str, key: str, value: float, unit: str, scale: float = 1.0) -> Figure:
        return Figure(name, value, unit, posterior.deviation(**{key: scale}), posterior.sources[key])

    figures = []
    if scan.thickness_mm is not None:
        spot, fall = guess.paddle.spot_depth_mm, math.degrees(math.atan(guess.paddle.slope))
        where = " under the spot paddle" if spot else " at the chest wall" * bool(fall)
        figures += [
            figure(f"thickness{where}", "thickness", float(scan.thickness_mm) - spot, "mm"),
            figure("support above the detector", "support", float(scan.geometry.grid.low_mm[0]), "mm"),
        ]
        if spot:
            figures.append(replace(figure("rise beside the spot paddle", "thickness", spot, "mm"), source=ESTIMATED))
        elif estimate.is_breast:
            figures.append(figure("paddle's tilt", "slope", fall, "degrees", math.degrees(1)))
    if scan.blank_counts is not None:
        blank = float(torch.as_tensor(scan.blank_counts).mean())
        as_measured = Figure("blank", blank, "counts", 0.0, views.blank_source)
        figures += [
            as_measured if views.has_air.any() else figure("blank", "blank", blank, "counts", blank),
            figure("detector's offset", "offset", views.offset[0].value + posterior.values["offset"], "counts"),
        ]
    if guess.xray and guess.xray.kvp and not guess.xray.spectrum:
        figures.append(figure(f"{guess.xray.anode}/{guess.xray.filter} tube", "kvp", guess.xray.kvp, "kVp"))
    if guess.xray and guess.xray.scatter:
        figures.append(figure("scatter", "scatter", guess.xray.scatter_scale, "of that without a grid"))
    if estimate.gland_deviation is not None:
        figures.append(Figure(GLAND_ERROR, 0.0, "percentage points", 100 * estimate.gland_deviation, "from all these"))
    return tuple(figures)
