"""Pressing a user's uncompressed breast between plates."""

import logging
from pathlib import Path
from typing import Literal

import numpy as np

from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.settings import refuse
from dbt_lightning.errors import InputError
from dbt_lightning.io import VolumeOptions, check_volume_path, read_volume, write_volume
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation import CompressedBreast, Phantom, VoxelPhantom
from dbt_lightning.simulation.compression.source import UncompressedBreast
from dbt_lightning.simulation.shapes.drawing import filled_share

log = logging.getLogger(__name__)


@command(out="compressed.nii.gz")
def compress(
    phantom: Phantom | str | Path,
    thickness_mm: float | None = None,
    *,
    view: Literal["cc", "mlo"] = "cc",
    laterality: Literal["L", "R"] = "L",
    paddle_tilt_deg: float = 0.0,
    add_structure: bool = False,
    seed: int = 0,
    voxel_mm: list[float] | float | None = None,
    axes: str | None = None,
    labels: dict[int | float | str, str] | None = None,
    variable: str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> CompressedBreast:
    """One breast from MRI or breast CT, pressed between plates, for `simulate(phantom=)`.

    It keeps its volume, its share of gland and its tumours, and gets new skin.

    Args:
        phantom: A volume of labels or attenuation, with z toward the head and y toward the nipple. It may hold both
            breasts and the chest.
        thickness_mm: Between the plates, at the chest wall. Left out, it is the usual one for the breast's volume.
        view: In "mlo" the plates press obliquely.
        laterality: Which of two breasts to take, or which one a single breast is.
        paddle_tilt_deg: By how much the paddle falls toward the nipple.
        add_structure: Whether to add the ligaments, trabeculae and small lobules of fat that the source did not
            resolve. They are invented.
        seed: Determines that structure, and the skin's pores.
        voxel_mm: The phantom's [dz,dy,dx], if its file does not say.
        axes: The phantom's stored order, such as zxy, if it is not zyx.
        labels: What the phantom's own labels stand for, as in `{0:air,5:fat}`.
        variable: The phantom's array, if a MATLAB, HDF5 or .npz file has several.
        out: A volume to write, in voxels of about 0.5 mm. It holds labels or attenuation, as the phantom does.
        overwrite: Whether to replace what exists.

    Examples:
        ```sh
        dbt compress phantom=mri_labels.nii.gz thickness_mm=50 view=mlo laterality=R out=compressed.nii.gz
        ```
    """
    if phantom is None:
        raise InputError("phantom is missing. Give a volume from MRI or breast CT as phantom=FILE.")
    if seed < 0:
        raise InputError(f"seed must be 0 or more, not {seed}.")
    if out:
        check_volume_path(out, overwrite)
    if isinstance(phantom, VoxelPhantom):
        refuse("there is no phantom file to read", voxel_mm=voxel_mm, axes=axes, labels=labels, variable=variable)
    elif isinstance(phantom, str | Path):
        phantom = read_volume(phantom, VolumeOptions(voxel_mm, axes, labels, variable))
    else:
        raise InputError(f"Only a file or a VoxelPhantom can be compressed, and not a {type(phantom).__name__}.")
    source = UncompressedBreast.of(phantom, laterality)
    breast = CompressedBreast(
        source,
        source.usual_thickness_mm if thickness_mm is None else thickness_mm,
        np.random.default_rng(seed),
        view=view,
        paddle_tilt_deg=paddle_tilt_deg,
        add_structure=add_structure,
    )
    _, length, half_width = breast.pressing.outline.radii_mm
    log.info(
        f"Took a breast of {source.volume_mm3 / 1000:.0f} cm³ (laterality={laterality}), with "
        f"{source.gland_share:.0%} gland and {len(breast.lesions)} lesion(s). Compressed for view={view}, it is "
        f"{breast.thickness_mm:.0f} mm thick, {length:.0f} mm long and {2 * half_width:.0f} mm wide."
    )
    if out:
        write_volume(out, _labels(breast) if source.is_labelled else breast.attenuation(breast.grid), breast.grid)
        log.info(f"Wrote {out}.")
    return breast


def _labels(breast: CompressedBreast) -> np.ndarray:
    """With the lesions. One that is smaller than a voxel gets the voxel that holds most of it."""
    labels = breast.tissues(breast.grid)
    for lesion in breast.lesions:
        box, share = filled_share(lesion, breast.grid, breast.solids)
        labels[box][(share > 0) & (share >= min(share.max(initial=0), 0.5))] = Tissue[lesion.kind.upper()]
    return labels
