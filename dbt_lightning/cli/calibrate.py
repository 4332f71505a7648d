"""dbt calibrate: fit the beam's spectrum to scans of slabs, or of a disc, of a known material.
With beads=, fit the geometry to a scan of beads instead.

dbt calibrate scan=[pmma20,pmma40,pmma60] slab_mm=[20,40,60] flat=air.dcm out=beam.yaml
dbt calibrate scan=disc.mat diameter_mm=70 out=beam.yaml
dbt calibrate scan=beads.dcm beads=beads.csv out=my_scanner.yaml
dbt reconstruct scan=breast xray=beam.yaml model=mltr out=volume.npy

scan=[FILE,…]    scans with the same tube settings, read with the keys of `dbt inspect`
slab_mm=[N,…]    each slab's thickness; or diameter_mm=N for a solid disc or cylinder on the axis
beads=FILE.csv   the beads' centres, in the columns z_mm, y_mm and x_mm; at least 6, at two heights or more
material=NAME    pmma (unless told), water, polyethylene, adipose, gland or half_gland
xray=NAME        the tube to start from, if the scans do not record it
out=FILE.yaml    the beam or the geometry, with a picture of the fit beside it; overwrite=true replaces them
"""

from dbt_lightning.cli.arguments import parse
from dbt_lightning.cli.settings import settings
from dbt_lightning.commands.calibrate import calibrate
from dbt_lightning.errors import InputError


def main(words: list[str]) -> None:
    given = settings("calibrate", parse(words))
    if "correct" in given:
        raise InputError("correct= has no effect, since a calibration needs scans as they were recorded. Remove it.")
    if "beads" in given and not any(word.startswith("out=") for word in words):
        given["out"] = "geometry.yaml"
    calibrate(given.pop("scan", None), **given)
