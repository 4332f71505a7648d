"""From stored values to line integrals: which pixels are lit, and what they read in the dark and in air."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts import conversion, detector_range
from dbt_lightning.correction.counts.air import blank_from_air
from dbt_lightning.correction.counts.lit_field import lit_field
from dbt_lightning.correction.exposure.beliefs import GIVEN, Alternative, Belief, exactly, stated
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import Contents, Mammogram
from dbt_lightning.io.formats.detect import open_path
from dbt_lightning.io.formats.dicom_scan import MAKERS
from dbt_lightning.io.interpretation.layout import DARK_NAMES, FLAT_NAMES, Order, calibration_images, choose_variable
from dbt_lightning.io.options import ScanOptions
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

_UNBINNED_PIXELS = 1000
_MOST_LEAK = 0.025  # of the signal in air: what may reach the unlit pixels
_USUAL_THICKNESS_MM = 55.0
_BRIGHTEST_AIR = 1.3  # times a blank: scatter, and a flat field that was taken through the paddle, account for less


class Views(NamedTuple):
    """Each array of three dimensions is (view, row, col), or broadcasts against that."""

    line_integrals: np.ndarray
    blank: np.ndarray | None
    lit: np.ndarray | None
    saturated: np.ndarray | None = None
    """These pixels hold the line integral at which they saturate."""
    has_air: np.ndarray = np.ones((1, 1, 1), bool)
    """Whether a view's blank is known. If not, it stands at the detector's ceiling."""
    blank_source: str = GIVEN
    offset: Belief = exactly(0.0, "as the values have none")
    """Its first alternative has been taken off the counts."""


def calibrate(values: np.ndarray, contents: Contents, variable: str, order: Order, options: ScanOptions) -> Views:
    """Turn float32 `values` (view, row, col) into line integrals in place. Unlit pixels get 0."""
    path, header = contents.path, contents.mammogram or Mammogram()

    def level(what: str, given: Path | str | float | None, names: tuple[str, ...]) -> np.ndarray | None:
        if isinstance(given, int | float):
            log.info(f"{what}: {given:g}, as given.")
            return np.asarray(given, np.float32)
        source = contents if given is None else open_path(Path(given), options, calibration=True)
        name = source.named(*names, near=variable if given is None else "")
        if given is not None and name is None:
            name = choose_variable(source, None)
        if name is None:
            return None
        kind = "darks" if names is DARK_NAMES else "flats"
        per_view = given is None and kind == "flats"
        images = calibration_images(source.arrays[name], values.shape, order, kind, per_view=per_view)
        conversion.require_finite(images, str(source.path))
        amount = f"{images.item():.6g}" if images.size == 1 else f"{images.mean():.6g} on average"
        log.info(f"{what}: {amount}, from {f'{name} in the file' if given is None else given}.")
        return images

    blank = level("Blank counts", options.blank or options.flat, FLAT_NAMES)
    dark = level("Dark level", options.dark, DARK_NAMES)
    if values.min() == values.max():
        raise InputError(f"Every value in {path} is {values.min():g}, so it shows nothing. Export the scan again.")
    if options.log_scale:
        log.info(f"The values are logarithms, {abs(options.log_scale):g} to a factor of ten.")
        scale = options.log_scale * (header.log_sign if options.log_scale > 0 else 1)
        _undo_logarithms([values, *(each for each in (blank, dark) if each is not None)], scale)
    quantity = "counts" if options.log_scale else _quantity(values, contents, options, blank is not None)
    lit = _lit(values, blank, header, order, logarithms=quantity == "line_integrals")

    if quantity == "line_integrals":
        if options.dark is not None:
            raise InputError(
                f"dark= applies to counts, but {path} holds line integrals. Remove it, or give quantity=counts."
            )
        if lit is not None:
            values[~lit] = 0
        blank = blank if blank is None or dark is None else blank - dark
        return Views(values, blank if blank is None or blank.min() > 0 else None, lit)
    if quantity == "counts":
        has_tube = not options.xray.is_ideal if isinstance(options.xray, XRay) else "kvp" in contents.xray
        views = _from_counts(values, blank, dark, lit, Mammogram() if options.log_scale else header, contents, has_tube)
        return views._replace(blank=None) if options.log_scale else views
    blank = blank if blank is None or dark is None else blank - dark
    if blank is not None and blank.max() < 2:  # a flat on the same scale as the data
        values -= 0 if dark is None else dark
        conversion.to_line_integrals(values, blank, path, lit)
        return Views(values, None, lit)
    conversion.to_line_integrals(values, np.ones((), np.float32), path, lit)
    return Views(values, blank, lit)


def _undo_logarithms(arrays: list[np.ndarray], per_decade: float) -> None:
    """In place, to intensities on a scale of no meaning."""
    low, high = float(arrays[0].min()), float(arrays[0].max())
    if not 0.05 < (decades := (high - low) / abs(per_decade)) < 13:
        raise InputError(
            f"With log_scale={per_decade:g} the views would span {decades:.2g} factors of ten, where 1 to 4 are usual. "
            "Give the stored values to one factor of ten."
        )
    for array in arrays:
        array[...] = 10 ** (4 + (array - (high if per_decade > 0 else low)) / per_decade)


def _quantity(values: np.ndarray, contents: Contents, options: ScanOptions, has_blank: bool) -> conversion.Quantity:
    path, header = contents.path, contents.mammogram or Mammogram()
    if header.is_for_presentation and not options.quantity:
        raise InputError(
            f"{path} was processed for presentation, so its values no longer measure attenuation. Export the 'for "
            "processing' images. If these are raw values in spite of their header, give quantity= or log_scale=."
        )
    if options.quantity:
        quantity, source = options.quantity, "as given"
        if quantity == "counts" and contents.quantity == "line_integrals":
            warn("The file says that it holds logarithms. If so, give log_scale= in place of quantity=counts.")
    elif contents.quantity:
        quantity, source = contents.quantity, "says the header"
    else:
        quantity = conversion.infer_quantity(values, path, has_blank, lambda: lit_field(values, needs_object=True))
        source = "by their look (quantity= overrides)"
    if quantity == "line_integrals" and values.max() > conversion.MAX_LINE_INTEGRAL and options.quantity is None:
        full = 2 ** (header.bits or 14) - 1
        raise InputError(
            f"{path} holds logarithms on an unknown scale (up to {values.max():.5g}). Give log_scale=N, the stored "
            f"values to a factor of ten in intensity: if 0 to {full} spans 4 decades, log_scale={full / 4:g}."
            + " Images for presentation have no such scale: export the 'for processing' ones."
            * (not header.is_raw)
        )
    log.info(f"The values are {quantity.replace('_', ' ')}, {source}.")
    return quantity


def _lit(
    values: np.ndarray, blank: np.ndarray | None, header: Mammogram, order: Order, *, logarithms: bool
) -> np.ndarray | None:
    masks = {"the images": lit_field(values, logarithms=logarithms)}
    if blank is not None and blank.ndim == 3:
        masks["the flat image"] = lit_field(blank)
    if header.collimated and (inside := header.collimated()) is not None:
        inside = inside.transpose(order)
        coarse = conversion.block_means(values, 256)
        coarse = np.exp(-np.clip(coarse, -5, 50)) if logarithms else coarse
        shares = coarse / np.percentile(coarse, 99, axis=(1, 2), keepdims=True)
        hidden = shares[conversion.block_means(inside, 256) == 0]
        if hidden.size and (np.mean(hidden > 0.6) > 0.25 or inside.mean() < 0.01):
            log.info("The header's collimator edges are not used, since the images are lit beyond them.")
        else:
            masks["the collimator's edges in the header"] = inside
    found = {source: mask for source, mask in masks.items() if mask is not None}
    if not found:
        return None
    lit = np.ones(values.shape, bool)
    for mask in found.values():
        lit &= mask
    log.info(f"{1 - lit.mean():.1%} of the pixels lie outside the beam, by {' and '.join(found)}, and are not used.")
    return lit


def _from_counts(
    values: np.ndarray,
    blank: np.ndarray | None,
    dark: np.ndarray | None,
    lit: np.ndarray | None,
    header: Mammogram,
    contents: Contents,
    has_tube: bool,
) -> Views:
    path, thickness_mm = contents.path, min(contents.thickness_mm or _USUAL_THICKNESS_MM, 100)
    if (saturated := detector_range.clipped_pixels(values, header.bits, has_tube)) is not None:
        # Some makers mark a saturated pixel with full scale, far above the highest true reading.
        np.copyto(values, values.max(where=~saturated, initial=values.min()), where=saturated)
    offset = _offset(values, lit, saturated, header, thickness_mm) if dark is None else exactly(float(dark.mean()))
    dark = np.asarray(offset[0].value, np.float32) if dark is None else dark
    values -= dark
    has_air, source = np.ones(len(values), bool), GIVEN
    if blank is None:
        (blank, has_air), source = blank_from_air(values, path, lit, saturated), "measured in the air of the views"
    else:
        blank = blank - dark
    blank = conversion.to_line_integrals(values, blank, path, lit)
    if (air := float(np.percentile(conversion.block_means(values, 12), 2))) < math.log(1 / _BRIGHTEST_AIR):
        raise InputError(
            f"Parts of the views of {path} are {np.exp(-air):.3g} times as bright as the blank counts. Check blank= or "
            "flat=, or leave them out to measure the blank in the air of the views."
        )
    return Views(values, blank, lit, saturated, has_air[:, None, None], source, offset)


def _offset(
    values: np.ndarray, lit: np.ndarray | None, saturated: np.ndarray | None, header: Mammogram, thickness_mm: float
) -> Belief:
    """Unlit pixels also get scatter and what leaks through the collimator, so they can read more than the offset."""
    unlit = None if lit is None else detector_range.unlit_level(values, lit)
    if unlit is not None and header.maker not in MAKERS:
        return exactly(unlit, "from the unlit pixels")
    blocks = conversion.block_means(values)
    darkest = float(np.percentile(blocks if lit is None else blocks[conversion.block_means(lit) > 0.99], 1))
    most = darkest if unlit is None else unlit
    usual = header.offset if header.offset < darkest else 0.0
    measurable = lit if saturated is None else ~saturated if lit is None else lit & ~saturated
    # Without air, the bright pixels are the rim's. Only in small pixels does noise outweigh its anatomy.
    shows_noise = saturated is None or min(values.shape[1:]) >= _UNBINNED_PIXELS
    if shows_noise and (found := detector_range.offset_in_noise(values, measurable, usual)) and found[0] < darkest:
        return [Alternative(1, min(found[0], most), found[1], "from the noise of the views")]
    air = blocks.max() - usual if saturated is None else (darkest - usual) * math.exp(FAT_PER_MM * thickness_mm)
    if unlit is not None and not 0.9 * usual < unlit < usual + _MOST_LEAK * air:
        return exactly(unlit, "from the unlit pixels")
    source = "as usual for this maker" if header.maker in MAKERS else "as nothing shows one"
    return stated(usual, source, (0.01, 0.2 * most)) if header.bits else exactly(usual, source)
