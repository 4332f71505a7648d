"""Classifying a reconstruction with what is known of its exam, and refusing one whose values mean something else."""

from typing import Literal

import numpy as np

from dbt_lightning.analysis.density.classification import classification
from dbt_lightning.analysis.density.outline import sample
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.io.provenance import Provenance
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm

_CLEARLY_UNDER = 0.95
_MOST_DARK_SHARE = 0.1  # beyond it, the glandularity comes out at about half of the truth or less
_MOST_UNCERTAINTY_PERCENT = 5.0  # one standard deviation
_FLAT = 0.68  # of its widest section, a sixth of the way in: a round breast has 0.55


def tissue_labels(
    values: np.ndarray,
    grid: Grid,
    provenance: Provenance | None,
    scanner: Scanner | None = None,
    levels_per_mm: list[float] | None = None,
    clustering: Literal["unbiased", "paper"] = "unbiased",
) -> np.ndarray:
    """`Tissue` labels for attenuation. Without a `provenance`, the `scanner` says whether the volume is of CT."""
    if provenance and not provenance.is_attenuation:
        raise InputError(
            f"This volume was made by {provenance.method}, which like any FBP has no absolute scale on a limited arc. "
            "Its values are not attenuation, so it has no density or dose. Reconstruct the scan with the default "
            "method, or an iterative one."
        )
    if provenance and provenance.tube and levels_per_mm is None:
        if not provenance.corrected:
            raise InputError(
                "This volume's scan was not corrected for scatter and beam hardening, so its attenuation is too low to "
                "give a density or a dose. Reconstruct it again, and leave out `dbt reconstruct correct=false`."
            )
        if (uncertainty := provenance.gland_uncertainty_percent or 0) > _MOST_UNCERTAINTY_PERCENT:
            raise InputError(
                f"This breast shows too little fat to set its attenuation by, so its glandularity could be off by "
                f"{2 * uncertainty:.0f} percentage points. Reconstruct it again with what `dbt inspect` lists as "
                "uncertain: thickness_mm=, and blank= or flat= if the air is saturated."
            )
        if not provenance.geometry.is_ct and clustering != "paper":  # the correction states it at the table's energy
            levels_per_mm = attenuation_per_mm("dbt")[[Tissue.ADIPOSE, Tissue.GLAND]].tolist()
    labels, fat, dark_share = classification(values, grid, levels_per_mm, clustering)
    inside = (labels == Tissue.ADIPOSE) | (labels == Tissue.GLAND)
    if inside.any():
        geometry = provenance.geometry if provenance else scanner.build() if scanner else None
        is_ct = geometry.is_ct if geometry else _is_round(inside)
        tables: list[TissueTable] = ["ct"] if is_ct else ["dbt", "dir_dbtnet_paper"]
        fats = [float(attenuation_per_mm(table)[Tissue.ADIPOSE]) for table in tables]
        is_known = levels_per_mm is not None or np.isclose(fats, fat, rtol=0.02).any()
        _check_level(float(np.mean(sample(values, inside))), fat if is_known else fats[0])
    if dark_share > _MOST_DARK_SHARE:
        raise InputError(
            f"{dark_share:.0%} of the breast has less than fat's attenuation, {fat:.4f}/mm, so its gland cannot be "
            "measured. Classical methods spread a rounded breast beyond its outline, and so does too large a "
            "thickness. Reconstruct the scan with the default method, and check its thickness with `dbt inspect`."
        )
    return labels


def _is_round(breast: np.ndarray) -> bool:
    """As in CT, and not pressed flat."""
    areas = np.trim_zeros(breast.sum(axis=(1, 2)))
    ends = areas[[len(areas) // 6, -1 - len(areas) // 6]].mean() / areas.max()
    return bool(ends ** (2 if breast.shape[1] == 1 else 1) < _FLAT)


def _check_level(level: float, fat: float) -> None:
    if level < _CLEARLY_UNDER * fat:
        raise InputError(
            f"The tissue's mean attenuation is {level:.4f}/mm, and no breast's is under pure fat's {fat:.4f}/mm. "
            "A scan that was not corrected for scatter and beam hardening gives such a volume: give "
            "`dbt reconstruct xray=NAME` the tube. For another energy, give levels_per_mm=[fat,gland]."
        )
