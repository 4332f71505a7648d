"""Measuring a scanner's beam from scans of slabs or of a disc, or its geometry from a scan of beads."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import yaml
from matplotlib.figure import Figure

from dbt_lightning._files import atomic_write, check_output, together
from dbt_lightning.commands.calibrate_geometry import calibrate_geometry
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.read_scan import Reader, read_scan, sources
from dbt_lightning.commands.results import Result
from dbt_lightning.commands.settings import ScanLike, refuse
from dbt_lightning.config import Folder, Keys
from dbt_lightning.config.files import FORMAT_VERSION
from dbt_lightning.correction.beam.calibration import Calibration, calibrate_beam
from dbt_lightning.errors import InputError

log = logging.getLogger(__name__)


@command(read_scan, out=lambda given: "geometry.yaml" if given.get("beads") else "beam.yaml")
def calibrate(
    scan: ScanLike | Sequence[ScanLike],
    *,
    material: str = "pmma",
    slab_mm: float | list[float] | None = None,
    diameter_mm: float | list[float] | None = None,
    beads: Path | list[list[float]] | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    config_dir: Folder = None,
    **reading: object,
) -> Result:
    """Fit a beam's spectrum to scans of a known material, for `xray=` to take in place of a nominal tube.

    With `beads`, fit each view's source and detector to one scan of beads instead, for `geometry=` to take.

    Args:
        scan: One or several scans, files or folders, as they were recorded, all with the same tube settings.
        material: pmma, water, polyethylene, adipose, gland or half_gland.
        slab_mm: Each scan's slab thickness.
        diameter_mm: In its place, the diameter of each solid disc or cylinder on the axis.
        beads: The centres (z, y, x) in mm, or a CSV file with the columns z_mm, y_mm and x_mm. It needs at least 6
            beads, at two heights or more.
        out: A YAML file to write, with a picture beside it. The command writes beam.yaml or geometry.yaml.
        overwrite: Whether to replace them.
        reading: The keys of `read_scan`. The fit starts from `xray`, or else from the tube that the scans record.

    Returns:
        The beam as `xray`, and the relative `misfit` to the scans, with the `nominal_misfit` of the start.
        For beads, the `geometry`, with `misfit_mm` and `nominal_misfit_mm` on the detector.

    Examples:
        ```sh
        dbt calibrate scan=[pmma20,pmma40,pmma60] slab_mm=[20,40,60] flat=air.dcm out=beam.yaml
        dbt calibrate scan=disc.mat diameter_mm=70 out=beam.yaml
        dbt calibrate scan=beads.dcm beads=beads.csv out=my_scanner.yaml
        dbt reconstruct scan=breast xray=beam.yaml model=mltr out=volume.npy
        ```
    """
    if out:
        if out.suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"The calibration is written as YAML, so out={out} must end in .yaml.")
        for path in (out, out.with_suffix(".png")):
            check_output(path, overwrite)
    if beads is not None:
        refuse("beads= calibrates the geometry", slab_mm=slab_mm, diameter_mm=diameter_mm)
        result, keys = calibrate_geometry(Reader(config_dir, **reading), sources(scan), beads)
        return _written(result, keys, "geometry", out, overwrite)
    sizes = diameter_mm if slab_mm is None else slab_mm
    if sizes is None or (slab_mm is not None and diameter_mm is not None):
        raise InputError(
            "Give one of slab_mm=[20,40], with each scan's thickness, and diameter_mm=70. Or give beads=FILE."
        )
    scans = list(map(Reader(config_dir, **reading), sources(scan)))
    if len(tubes := {str(each.xray) for each in scans if each.xray}) > 1:
        raise InputError(f"The scans have different tubes: {'; '.join(sorted(tubes))}. Calibrate each by itself.")
    start = next((each.xray for each in scans if each.xray), None)
    shape = "disc" if slab_mm is None else "slab"
    found = calibrate_beam(scans, sizes if isinstance(sizes, list) else [sizes], shape, material, start)  # type: ignore[arg-type]
    figures = {"misfit": found.misfit(found.fitted), "nominal_misfit": found.misfit(found.nominal)}
    log.info(
        f"The fitted spectrum misses the scans by {figures['misfit']:.2%}, and the nominal one by "
        f"{figures['nominal_misfit']:.2%}, over {found.paths_mm.min():.0f} to {found.paths_mm.max():.0f} mm."
    )
    if found.paths_mm.max() < 1.5 * found.paths_mm.min():
        log.warning("One thickness says little of how the beam hardens. Add a much thinner or thicker slab.")
    result = Result(figures, partial(_figure, found, material), xray=found.xray)
    return _written(result, found.xray.to_dict(), "xray", out, overwrite)


def _written(result: Result, keys: Keys, group: str, out: Path | None, overwrite: bool) -> Result:
    if out:
        keys = {"format_version": FORMAT_VERSION, **keys}
        with together(overwrite), atomic_write(out) as scratch, atomic_write(out.with_suffix(".png")) as picture:
            scratch.write_text(yaml.safe_dump(keys, default_flow_style=None, sort_keys=False))
            result.figure().savefig(picture, format="png")
        log.info(f"Wrote {out} and its picture. Give it to other commands as {group}={out}")
    return result


def _figure(found: Calibration, material: str) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes, order = figure.subplots(), found.paths_mm.argsort()
    paths = found.paths_mm[order]
    for name, style in (("nominal", "--"), ("fitted", "-"), ("measured", "k.")):
        axes.plot(paths, getattr(found, name)[order] / paths, style, label=name)
    axes.set(xlabel=f"path in {material} (mm)", ylabel="mean attenuation, without scatter (1/mm)")
    axes.legend()
    return figure
