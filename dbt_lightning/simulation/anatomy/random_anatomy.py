"""Drawing a breast's anatomy from wide ranges: from almost all strands to almost solid, and from 2 to 80% gland.

The ranges were set by eye against mammograms and MRI, and by the measures of benchmarks/anatomy.py.
"""

from collections.abc import Callable

import numpy as np
import scipy

from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.anatomy.breast import AnatomicalBreast
from dbt_lightning.simulation.anatomy.cells import random_frame, smooth_noise
from dbt_lightning.simulation.anatomy.parenchyma import Parenchyma, Pattern
from dbt_lightning.simulation.anatomy.skin import Skin
from dbt_lightning.simulation.anatomy.trees import lobules, tree
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.simulation.outlined import Pectoral
from dbt_lightning.simulation.random_draws import log_uniform

_LATTICE_MM = 2.5
_DUCTS = 16  # that leave the nipple, one for each lobe


def random_anatomy(
    outline: Outline, pectoral: Pectoral | None, gland_percent: tuple[float, float] | None, rng: np.random.Generator
) -> AnatomicalBreast:
    """`gland_percent` is the range of gland, by volume, in the fat and gland together."""
    gland_share = 0.02 * 40 ** (rng.random() ** 0.7)  # its median is 19%
    gland_share = rng.uniform(*gland_percent) / 100 if gland_percent else gland_share
    solidity, lattice = rng.uniform(gland_share, min(0.6 + 2.5 * gland_share, 1)), _lattice_around(outline)
    points = _nodes(lattice)
    bent, depth_mm = _bent_coordinates(outline, points, rng), _depth_mm(outline, lattice)
    density = _density(outline, pectoral, points, bent, depth_mm, solidity, rng)
    pattern = _random_pattern(solidity, gland_share, log_uniform(rng, 1.9, 4.8), rng)
    parenchyma = Parenchyma(lattice, np.stack([*bent, density], -1), pattern)
    inside = depth_mm > 0
    capsules = [
        _ducts(outline, points[:, inside].T, density[inside], gland_share, rng),
        _vessels(outline, points[:, inside].T, depth_mm[inside], rng),
    ]
    skin = Skin.random(2 * outline.radii_mm[0], outline.radii_mm[1], rng)
    breast = AnatomicalBreast(outline, skin, parenchyma, np.concatenate(capsules), pectoral)
    breast.parenchyma = _with_gland_share(breast, gland_share)
    return breast


def fine_structure(outline: Outline, gland_share: float, rng: np.random.Generator) -> Parenchyma:
    """For gland whose larger forms are given as its density: small lobules in it, and fibres in the fat around it."""
    lattice = _lattice_around(outline)
    bent = _bent_coordinates(outline, _nodes(lattice), rng)
    pattern = _random_pattern(0.5, min(0.3 * gland_share, 0.06), rng.uniform(1.3, 2.2), rng)
    # Sheets fill whole compartments wherever the density is positive, so they follow the given forms.
    pattern = pattern._replace(sheet_mm=pattern.compartment_mm, grain=1.0, fullness=0.6 + gland_share**2, filling=0.2)
    return Parenchyma(lattice, np.stack([*bent, np.zeros_like(bent[0])], -1), pattern)


def _random_pattern(solidity: float, gland_share: float, lobule_mm: float, rng: np.random.Generator) -> Pattern:
    """`solidity` runs from 0, for strands and thin sheets, to 1, for gland with hardly any fat in it."""
    compartment_mm = log_uniform(rng, 10, 22)
    stretch = np.array([log_uniform(rng, 0.38, 1.1), rng.uniform(1.2, 2.4), 1])  # compression flattens the compartments
    cells_mm = rng.uniform(2.5, 4.5), rng.uniform(0.7, 1.3), compartment_mm, lobule_mm
    shapes = stretch**0.5, stretch**0.5, stretch, stretch ** rng.uniform(0.4, 1)
    fibrous = min(gland_share / 0.08, 1)  # or the fibres alone would exceed a fatty breast's gland
    return Pattern(
        frames=np.stack([random_frame(mm * shape, rng) for mm, shape in zip(cells_mm, shapes, strict=True)]),
        crimp_mm=cells_mm[0] * rng.uniform(0.08, 0.2),
        grain=rng.uniform(0.2, 0.6),
        compartment_mm=compartment_mm,
        sheet_mm=0.09 * compartment_mm,
        ligament_mm=fibrous * log_uniform(rng, 0.09, 0.24),
        lobule_mm=lobule_mm,
        fullness=0.1 + 1.8 * solidity**2 + rng.uniform(0, 0.3),
        filling=0.1 + 0.3 * solidity,
        trabecula_mm=fibrous * log_uniform(rng, 0.02, 0.06),
    )


def _lattice_around(outline: Outline) -> Grid:
    """Its outer nodes lie beyond the plates and the chest wall, so that all of the breast lies between nodes."""
    box = outline.box(_LATTICE_MM)
    return Grid(np.add(box.shape, 2), box.voxel_mm, box.center_mm)


def _nodes(lattice: Grid) -> np.ndarray:
    return np.stack(np.meshgrid(*lattice.axes_mm, indexing="ij", copy=False), dtype=np.float32)


def _bent_coordinates(outline: Outline, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Coordinates for points (3, ...), in which the lines along y are wavy curves that converge on the nipple."""
    z, y, x = (along - np.float32(at) for along, at in zip(points, outline.tip_mm, strict=True))
    length, focus = float(outline.radii_mm[1]), rng.uniform(0.08, 0.3)
    widening = (np.maximum(-y / length, 0) + focus) / (0.6 + focus)
    bent = np.stack(
        [
            z / widening**0.25,
            y - rng.uniform(0, 0.3) * length * (x / float(outline.radii_mm[2])) ** 2,
            x / widening ** rng.uniform(0.4, 0.65),
        ]
    )
    for cell_mm in (24, 9):
        bent += cell_mm * rng.uniform(0.08, 0.22) * smooth_noise(points, cell_mm, rng)
    return bent


def _depth_mm(outline: Outline, lattice: Grid) -> np.ndarray:
    """The distance to the surface, which is negative outside. The chest wall is no part of it."""
    inside = outline.contains(*np.ix_(*lattice.axes_mm))
    return np.asarray(scipy.ndimage.distance_transform_edt(inside, lattice.voxel_mm) - _LATTICE_MM / 2, np.float32)


def _density(
    outline: Outline,
    pectoral: Pectoral | None,
    points: np.ndarray,
    bent: np.ndarray,
    depth_mm: np.ndarray,
    solidity: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """A cone with its apex at the nipple, broken into lobes, with fat under the skin and behind it."""
    (half, length, half_width), tip = outline.radii_mm, outline.tip_mm.tolist()
    half_width, (z, y, x) = min(half_width, 1.3 * length), points
    back = (tip[1] - y) / float(length)
    aside = rng.normal(0, 0.2, 2) * (half, half_width)
    reach = np.array([half * rng.uniform(0.8, 2), half_width * rng.uniform(0.7, 1.5)]).tolist()
    off_axis2 = ((z - tip[0] - back * aside[0]) / reach[0]) ** 2 + ((x - tip[2] - back * aside[1]) / reach[1]) ** 2
    off_center = np.sqrt(off_axis2 + ((back - rng.uniform(0.15, 0.55)) / rng.uniform(0.6, 1.5)) ** 2)
    density = -rng.uniform(1.5, 3) * off_center
    for cell_mm, weight in ((28, rng.uniform(0.4, 1.2)), (12, rng.uniform(0.4, 1.1)), (5, rng.uniform(0.2, 0.6))):
        density += weight * smooth_noise(bent, cell_mm * np.array([0.8, 1.3, 1]), rng)[0]
    density *= 1.4 + 1.5 * solidity**2
    from_tip_mm = np.sqrt((z - tip[0]) ** 2 + (y - tip[1]) ** 2 + (x - tip[2]) ** 2)
    fat_layer_mm = np.minimum(min(log_uniform(rng, 5, 20), 0.7 * half), 0.4 * from_tip_mm + 0.1)
    from_wall_mm = y - outline.center_mm[1] - (pectoral.front_mm(x) if pectoral else 0)
    clearance = np.minimum(depth_mm / fat_layer_mm, from_wall_mm / (length * rng.uniform(0.12, 0.6)))
    in_fat = 1 - clearance * np.exp(0.9 * smooth_noise(points, np.array([40, 25, 18]), rng)[0])
    return np.asarray(density - (4 + 14 * solidity**2) * in_fat.clip(0, 1) ** 2, np.float32)


def _ducts(
    outline: Outline, points: np.ndarray, density: np.ndarray, gland_share: float, rng: np.random.Generator
) -> np.ndarray:
    """They end in lobules where the density is high. Their number follows the volume of gland."""
    gland_cm3 = gland_share * len(points) * _LATTICE_MM**3 / 1000
    count = 2 ** int(np.log2(np.clip(gland_cm3 * rng.uniform(6, 20), _DUCTS, 1024)))
    ends = rng.choice(points[density >= np.quantile(density, 0.6)], count) + rng.uniform(-1, 1, (count, 3))
    radius_mm = rng.uniform(0.4, 0.9) * min(gland_cm3 / 20, gland_share / 0.15, 1) ** 0.3
    ducts = tree(outline.tip_mm, ends, _DUCTS, radius_mm, rng.uniform(0.03, 0.07), Tissue.GLAND, rng)
    return np.concatenate([ducts, lobules(ends, radius_mm * rng.uniform(0.4, 0.9), rng)])


def _vessels(outline: Outline, points: np.ndarray, depth_mm: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each enters at the chest wall, and winds through the fat near one plate."""
    vessels, shallow = [], points[depth_mm <= np.quantile(depth_mm, 0.5)]
    for _ in range(rng.integers(2, 6)):
        root = outline.center_mm + outline.radii_mm * rng.uniform((0.5, 0, -0.8), (0.8, 0, 0.8)) * rng.choice([-1, 1])
        tried = rng.choice(shallow, 24)
        ends = tried[np.argsort(np.abs(tried - root) @ (4, -0.5, 1))[:4]]
        radius_mm = rng.uniform(0.5, 1.3) * min(outline.radii_mm[1] / 80, 1)
        vessels.append(tree(root, ends, 1, radius_mm, rng.uniform(0.05, 0.13), Tissue.OTHER, rng))
    return np.concatenate(vessels)


def _with_gland_share(breast: AnatomicalBreast, gland_share: float) -> Parenchyma:
    """The breast's parenchyma, with its density raised or lowered until a sample of the breast has this much gland."""
    sample, parenchyma = breast.outline.box(1).divided_into((47, 20, 64)), breast.parenchyma
    breast.parenchyma = parenchyma.denser(-100)  # which leaves the ducts and the fibres
    labels = breast.tissues(sample)
    counted = (labels == Tissue.ADIPOSE) | (labels == Tissue.GLAND)
    is_gland, spans = labels[counted] == Tissue.GLAND, breast.outline.spans(*sample.axes_mm[1:])

    def excess(offset: float) -> float:
        volume = np.full(sample.shape, offset, np.float32)
        parenchyma.draw(sample.axes_mm, (0, 0), spans, volume)
        return float(np.maximum(volume[counted], is_gland).sum() - gland_share * counted.sum())

    return parenchyma.denser(root_within(excess, -10, 60))


def root_within(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a rising function is zero, or the end of the range that comes nearest."""
    if rising(low) >= 0:
        return low
    return high if rising(high) <= 0 else float(scipy.optimize.brentq(rising, low, high, xtol=2e-4 * (high - low)))
