"""Train the networks that find a breast's fat level: python tools/fit_fat_level.py FOLDER [STEPS].

The breasts' shadows are kept in FOLDER, and so is the state of the run, which carries on from there. Each breast of the
`clinical` recipe is used with its own gland, and with gland from smoothed noise that is either sharp or diffuse.
For the second network, half of them have the gland of the papers' recipe in place of their own.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy
import torch
from torch.nn import functional

import dbt_lightning as dbt
from dbt_lightning.correction.exposure import fat_level
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM, GLAND_PER_MM, SKIN_PER_MM, Shadow
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.breast import clinical_breast, clinical_size_mm
from dbt_lightning.simulation.lobular import LobularBreast
from dbt_lightning.simulation.outline import Outline
from dbt_lightning.training.soap import SOAP

BREASTS, VALIDATION, BATCH = 1500, 60, 8
VOXEL_MM, GAP_MM = 1.0, 22.0
GLAND_SHARES = 0.01, 0.12, 0.95
"""The least, the likeliest and the most. The network doubts its answer for a very dense breast only if it met many."""


def smoothed_gland(tissue, rng):
    """The share of gland in each voxel, from noise at two scales that is likelier somewhere in the middle."""
    shape = tissue.shape
    stretch = np.array([rng.uniform(0.5, 1.2), rng.uniform(1, 2.2), 1])
    field = np.zeros(shape, np.float32)
    for low, high, weight in (0.7, 2.2, 1), (2.5, 9, rng.uniform(0, 1.8)):
        size = np.maximum(np.array(shape) / (1.7 * stretch * rng.uniform(low, high)), 2).astype(int)
        noise = scipy.ndimage.gaussian_filter(rng.standard_normal(size, np.float32), 0.6)
        field += (
            weight
            / noise.std()
            * functional.interpolate(torch.tensor(noise)[None, None], shape, mode="trilinear")[0, 0].numpy()
        )
    field /= field.std()
    z, y, x = np.meshgrid(*(np.linspace(0, 1, n, dtype=np.float32) for n in shape), indexing="ij", sparse=True)
    centre, reach = rng.normal((0.48, 0.45, 0.5), (0.05, 0.15, 0.08)), rng.uniform((0.25, 0.3, 0.2), (0.7, 0.9, 0.6))
    envelope = [np.exp(-(((at - float(c)) / float(r)) ** 2)) for at, c, r in zip((z, y, x), centre, reach, strict=True)]
    field += rng.uniform(0.7, 5) * envelope[0] * (envelope[1] * envelope[2])
    field -= rng.uniform(0, 8) * (
        1 - scipy.ndimage.uniform_filter(tissue.astype(np.float32), rng.integers(3, 12), mode="nearest")
    )
    threshold = np.quantile(field[tissue][::11], 1 - rng.triangular(*GLAND_SHARES))
    softness = rng.uniform(0.1, 0.8) if rng.random() < 0.3 else 0.05
    return (0.5 + 0.5 * np.tanh((field - float(threshold)) / softness / 2)) * tissue


def shadows(seed, member):
    """Maps of one breast with three kinds of gland, in mm of fat; its thickness; and what its skin adds to that."""
    rng = np.random.default_rng((seed, 36))
    thickness, length, width = clinical_size_mm(rng)
    oblique = rng.random() < 0.3
    shape = np.ceil([thickness, length + 6, width * (0.9 if oblique else 1.08)]).astype(int)
    pixels = (int(shape[1] * 1.2 / 1.3), int(shape[2] * (1.05 if oblique else 1.2) / 1.3))
    scanner = Scanner(gap_mm=GAP_MM, angles_deg=[0.0], detector_shape=pixels, pixel_mm=(1.3, 1.3))
    voxel_mm = (thickness / shape[0], VOXEL_MM, VOXEL_MM)
    geometry = scanner.build().with_grid(Grid.from_corner(shape, voxel_mm, (GAP_MM, 0, -shape[2] / 2)))
    share = 100 * rng.triangular(*GLAND_SHARES)
    breast = clinical_breast(
        geometry, rng, (thickness, length, width), oblique=oblique, lesions=False, gland_percent=(share, share)
    )
    outline = vars(breast.outline) | {"droop": 0.0}
    if rng.random() < 0.4:  # a firmly pressed breast, whose rim is short
        outline |= {
            "rim": min(thickness * rng.uniform(0.2, 0.5) / length, 1),
            "press": rng.uniform(0, 0.45) * (rng.random() < 0.6),
        }
        outline |= {"rim_power": rng.uniform(1.8, 2.3), "side_rim": length / breast.outline.radii_mm[2]}
    breast.outline = Outline(**outline)
    own = breast.background(geometry.grid)
    values = attenuation_per_mm()
    values[[Tissue.GLAND, Tissue.OTHER]] = FAT_PER_MM
    fatty = breast.draw(geometry.grid, values, mixed=True)
    tissue = np.abs(fatty - FAT_PER_MM) < 1e-4
    if member and seed % 2:  # the first network counts on the fat behind the gland, which dense breasts may lack
        other = LobularBreast.random(breast.outline, "varied" if seed % 4 == 1 else "lobular", (share, share), rng)
        own = fatty + (GLAND_PER_MM - FAT_PER_MM) * tissue * (other.tissues(geometry.grid) == Tissue.GLAND)
    volumes = [own, *(fatty + (GLAND_PER_MM - FAT_PER_MM) * smoothed_gland(tissue, rng) for _ in range(2))]
    views = dbt.Projector(geometry)(torch.tensor(np.stack(volumes), dtype=torch.float32))
    maps = [Shadow.of(dbt.Scan(view, geometry), GAP_MM + thickness / 2).upright / FAT_PER_MM for view in views]
    return (
        np.stack(maps).astype(np.float16),
        thickness,
        2 * breast.skin.pressed * breast.skin.thickness_mm * (SKIN_PER_MM / FAT_PER_MM - 1),
    )


def sample(breast, rng):
    """The network's inputs and the true line, under a random tilt, saturation and error of the correction."""
    maps, thickness, skin = breast
    fat_mm = maps[rng.choice(len(maps), p=(0.5, 0.25, 0.25))].astype(np.float32)[:, :: rng.choice([-1, 1])]
    rows, cols = np.ogrid[: fat_mm.shape[0], : fat_mm.shape[1]]
    tissue = fat_mm > 0.2 * thickness
    rise = float(np.clip(rng.normal(-3, 6), -0.35 * thickness, 0.2 * thickness)) / tissue.any(1).sum()
    fat_mm = fat_mm * (1 + rise * rows / thickness)
    usual = np.median(fat_mm[fat_mm > 0.7 * thickness]) if fat_mm.max() > 0.7 * thickness else fat_mm.max()
    outside = fat_mm < max(usual - rng.uniform(12, 55), 0.2 * thickness)
    if rng.random() < 0.08:  # an implant, behind which nothing is measured
        radii = rng.uniform(0.35, 0.7) * tissue.any(1).sum(), rng.uniform(0.2, 0.33) * tissue.any(0).sum()
        dome = 1 - (rows / radii[0]) ** 2 - ((cols - tissue.nonzero()[1].mean()) / radii[1]) ** 2
        fat_mm = fat_mm + np.sqrt(dome.clip(0)) * thickness * rng.uniform(0.3, 2)
        fat_mm[fat_mm > 1.9 * thickness] = np.nan
    gain, blur = rng.normal(1, 0.04), rng.uniform(0, 0.6)
    cupping = rng.normal(0, 0.008) * thickness * (scipy.ndimage.gaussian_filter(tissue * 1.0, 12, mode="nearest") - 0.8)
    noise = rng.normal(0, np.exp(rng.uniform(np.log(0.03), np.log(0.35))), fat_mm.shape)
    seen = gain * scipy.ndimage.gaussian_filter(fat_mm, blur, mode="nearest") + cupping + noise
    inputs = fat_level.network_inputs(seen, outside, thickness * rng.normal(1, 0.06))
    level = gain * (thickness + skin) * (1 + rise * inputs.middle_row / thickness) - inputs.level_mm
    return inputs.maps, [level, gain * rise * inputs.rows]


def batch(breasts, rng):
    maps, lines = zip(*(sample(breast, rng) for breast in breasts), strict=True)
    shape = np.max([each.shape for each in maps], 0)
    padded = [np.pad(each, [(0, n) for n in shape - each.shape]) for each in maps]
    return torch.from_numpy(np.stack(padded)), torch.tensor(lines, dtype=torch.float32)


def losses(network, maps, truth):
    """The line's negative log likelihood under Student's t, plus each point's error; and the level's error."""
    line, precision, levels = network(maps)
    error, measured = line - truth, maps[:, fat_level.MEASURED]
    distance = (error[:, None] @ precision @ error[..., None]).flatten()
    likelihood = 4 * (distance / 6).log1p() - 0.5 * precision.logdet()
    wanted = truth[:, :1, None] + truth[:, 1:, None] * maps[:, fat_level.ALONG]
    pointwise = ((levels - wanted).abs() * measured).sum() / measured.sum()
    return likelihood.mean() + 0.5 * error[:, 0].abs().mean() + 0.3 * pointwise, error[:, 0].detach().abs()


def trained(folder, member, steps):
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(BREASTS + VALIDATION):
        if not (path := folder / f"{seed}.pkl").exists():
            path.write_bytes(pickle.dumps(shadows(seed, member)))
    breasts = [pickle.loads((folder / f"{seed}.pkl").read_bytes()) for seed in range(BREASTS + VALIDATION)]
    held_out = [batch([breast] * 4, np.random.default_rng(n)) for n, breast in enumerate(breasts[BREASTS:])]
    breasts = sorted(breasts[:BREASTS], key=lambda breast: breast[0].size)  # so that a batch needs little padding
    torch.manual_seed(0)
    network, first = fat_level.FatNetwork(), 0
    optimizer = SOAP(network.parameters(), 3e-3, (0.95, 0.99), 0.01)
    if (state := folder / "state.pt").exists():
        first, weights, moments = torch.load(state)
        network.load_state_dict(weights)
        optimizer.load_state_dict(moments)
    for step in range(first, steps):
        rng = np.random.default_rng(step)
        optimizer.param_groups[0]["lr"] = 3e-3 * min((step + 1) / 50, 1, 2 * (1 - step / steps))
        chosen = (rng.integers(-40, BREASTS + 40) + rng.integers(-80, 80, BATCH)).clip(-BREASTS, BREASTS - 1)
        optimizer.zero_grad()
        losses(network, *batch([breasts[abs(index)] for index in chosen], rng))[0].backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0)
        optimizer.step()
        if (step + 1) % 250 == 0:
            with torch.no_grad():
                loss, errors = zip(*(losses(network, *each) for each in held_out), strict=True)
            median, ninth = np.percentile(torch.cat(errors), [50, 90])
            print(f"Step {step + 1}: loss {np.mean(loss):.3f}, errors of {median:.2f} and {ninth:.2f} mm.", flush=True)
            torch.save((step + 1, network.state_dict(), optimizer.state_dict()), state)
    return network


def main(folder, steps=9000):
    networks = torch.nn.ModuleList(trained(folder / str(member), member, steps) for member in range(fat_level.MEMBERS))
    weights = {name: each.half().numpy() for name, each in networks.state_dict().items()}
    np.savez_compressed(folder / fat_level.WEIGHTS.name, **weights)


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
