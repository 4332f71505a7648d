"""Labelling a volume's tissues, and measuring its glandularity."""

import logging
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dbt_lightning.analysis.density.drawing import Layer, draw_layers, tissue_layer
from dbt_lightning.analysis.density.labels import count_tissues, gland_share
from dbt_lightning.analysis.density.outline import sample
from dbt_lightning.commands.breasts import Breast, BreastReader, Outputs
from dbt_lightning.commands.declaration import command, settings_of
from dbt_lightning.commands.many_volumes import for_each, several
from dbt_lightning.commands.results import Result
from dbt_lightning.commands.settings import VolumeLike
from dbt_lightning.physics.tissues import Tissue

log = logging.getLogger(__name__)


@command(BreastReader, out="density.json")
def density(
    volume: VolumeLike | Sequence[VolumeLike],
    *,
    out: Path | None = None,
    format: str = "npy",
    overwrite: bool = False,
    **reading: object,
) -> Result | list[Result | None]:
    """Label a volume as air, skin, fat, gland, muscle and implant, and measure its glandularity by mass.

    The labels are 0 air, 1 fat, 2 gland, 3 skin, 7 muscle, 8 a silicone implant and 9 a saline one.

    Args:
        volume: A reconstruction in 1/mm or a labelled phantom: a file, what `reconstruct` returned, or a (z, y, x)
            tensor or array. A list or a pattern gives a list of results, and `out` is then a folder.
        out: A JSON file to write, with the labels and a picture beside it.
        format: The label volume's, such as nii.gz.
        overwrite: Whether to replace outputs that exist.
        reading: `voxel_mm`, or a `geometry` to take it from, if the volume does not say; `axes`, `labels` and
            `variable` for a file; `levels_per_mm` and `clustering` for a reconstruction; and `config_dir`.

    Returns:
        `glandularity_percent` and the rest of density.json, and the labels as `tissues`.

    Examples:
        ```sh
        dbt density volume=volume.nii.gz out=density.json
        dbt density volume=volume.npy voxel_mm=[1,0.2,0.2] out=density.json
        dbt density volume=phantom.mhd
        dbt density volume='volumes/*.nii.gz' out=densities    # a folder, with summary.csv
        ```
    """
    measure = partial(_measured, settings_of(BreastReader, reading, density), format)
    if volumes := several(volume):
        return for_each(measure, volumes, ["glandularity_percent"], out, overwrite)
    return measure(volume, out, overwrite)


def _measured(reader: BreastReader, format: str, volume: object, out: Path | None, overwrite: bool) -> Result:
    outputs = Outputs(out, "labels", format, overwrite, volume)
    breast = reader.read(volume, for_dose=False)
    counts = count_tissues(breast.labels)
    glandularity = 100 * gland_share(counts)
    voxels = {tissue.name.lower(): int(counts[tissue]) for tissue in Tissue if tissue != Tissue.AIR}
    voxel_cm3 = math.prod(breast.grid.voxel_mm) / 1000
    uncertainty = breast.provenance and breast.provenance.gland_uncertainty_percent
    figures = {
        "glandularity_percent": glandularity,
        "glandularity_uncertainty_percent": uncertainty,
        "voxels": voxels,
        "volume_cm3": {name: count * voxel_cm3 for name, count in voxels.items()} if breast.has_size else None,
        "voxel_mm": list(breast.grid.voxel_mm) if breast.has_size else None,
        "undefined": {} if breast.has_size else {"volume_cm3": "the voxel size is unknown"},
        "warnings": breast.warnings,
        "volume_warnings": breast.inherited,
        "classified": breast.attenuation is not None,
        "volume": outputs.source,
        "labels": outputs.name,
    }
    summary = f"Glandularity: {glandularity:.1f}% by mass"
    if uncertainty:
        summary += f", ± {uncertainty:.1f} points (one standard deviation) from the estimate of the exposure"
    log.info(summary)

    result = Result(figures, partial(_figure, breast, summary), tissues=breast.labels)
    return outputs.written(result, breast.labels, breast.grid, breast.provenance)


def _figure(breast: Breast, summary: str) -> Figure:
    layers, tissue = [tissue_layer(breast.labels)], breast.labels > 0
    if breast.attenuation is not None:
        grey = {"cmap": "gray", "vmin": 0, "vmax": 1.1 * np.percentile(sample(breast.attenuation, tissue), 99)}
        layers.insert(0, Layer(breast.attenuation, "attenuation (1/mm)", grey))
    return draw_layers(layers, tissue, breast.grid, summary + " (the lengths are assumed)" * (not breast.has_size))
