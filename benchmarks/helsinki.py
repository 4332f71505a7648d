"""pretrained:htc2022 on the teaching discs of the Helsinki Tomography Challenge 2022.

python benchmarks/helsinki.py scores FOLDER [CHECKPOINT]    # beside TV and the bare outline; draws helsinki.png
python benchmarks/helsinki.py letters [CHECKPOINT]          # on simulated discs that are harder, from another generator
python benchmarks/helsinki.py beam FOLDER                   # the fits behind the simulator and the model's beam

FOLDER holds htc2022_NAME_full.mat and htc2022_NAME_full_recon_fbp_seg.mat, from zenodo.org/records/8041800.
"""

import itertools
import sys
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from figures import record
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from scipy.io import loadmat
from scipy.optimize import least_squares
from skimage.filters import threshold_otsu

from dbt_lightning.geometry import Scanner
from dbt_lightning.io import read_scan
from dbt_lightning.models import DiscNet, Method
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.models.discs.disc_rays import DiscRays
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.disc import Disc
from dbt_lightning.simulation.disc_holes import SIDE, STEP_MM
from dbt_lightning.training.data.discs import AcrylicDiscs

DISCS = ("ta", "tb", "tc", "td")
ARCS_DEG = (90, 60, 30)
STARTS_DEG = (0, 135, 225, 270)
TUNING_START_DEG = 70


def teaching(folder, names=DISCS):
    """The full scans as one batch, and the organisers' segmentations."""
    scans = [read_scan(Path(folder, f"htc2022_{name}_full.mat")) for name in names]
    truths = [loadmat(Path(folder, f"htc2022_{name}_full_recon_fbp_seg.mat"))["reconFullFbpSeg"] for name in names]
    return Scan(torch.stack([scan.projections for scan in scans]), scans[0].geometry), np.stack(truths) > 0


def cut(scan, start_deg, arc_deg):
    return scan.select_views(range(2 * start_deg, 2 * (start_deg + arc_deg) + 1))


def matthews(images, truths):
    """After Otsu's threshold. Between two binary images, Pearson's correlation is Matthews'."""
    pairs = zip(np.asarray(images), truths, strict=True)
    return np.array([np.corrcoef((a > threshold_otsu(a)).ravel(), b.ravel())[0, 1] for a, b in pairs])


def trained(reference):
    checkpoint = Checkpoint.open(reference)
    method = Method(checkpoint.name, checkpoint.build(), checkpoint.geometry)
    return lambda scan: method(scan)[..., 0, :]


def outline(scan):
    rays = DiscRays(scan, DiscNet().beam)
    return rays.to_grid(0 * rays.interior, scan.geometry)


def total_variation(scan, weight, along, iterations=800):
    """TV with DiscNet's priors: its beam, its outline and values from air to acrylic (Pock and Chambolle 2011).

    Differences along the arc's middle ray, which the scan misses, count `along` times as much as those across it.
    """
    rays = DiscRays(scan, DiscNet().beam)
    views = scan.geometry.views
    gains = 0.1 * views * torch.tensor([along, 1.0]).view(2, 1, 1, 1)
    ray_step = 0.3 / rays.project(rays.interior).clamp(min=5)
    step = rays.interior / 0.3 / (rays.backproject(torch.ones_like(ray_step)) + 2 * gains.sum())
    holes = ahead = rays.even_holes() * rays.interior
    duals, edges = torch.zeros_like(ray_step), torch.zeros(2, *holes.shape)
    for _ in range(iterations):
        duals = (duals + ray_step * (rays.project(ahead) - rays.in_holes_mm)) / (1 + ray_step)
        edges = edges + 1.5 / views * gains * torch.stack([ahead.roll(-1, dim) - ahead for dim in (1, 2)])
        edges = edges / (torch.hypot(*edges) / weight).clamp(min=1)
        slope = rays.backproject(duals) + sum(e.roll(1, dim) - e for dim, e in enumerate(gains * edges, 1))
        updated = (holes - step * slope).clamp(0, 1)
        holes, ahead = updated, 2 * updated - holes
    return rays.to_grid(holes, scan.geometry)


def scores(folder, reference="pretrained:htc2022"):
    (full, truths), model = teaching(folder), trained(reference)
    figure, panels = plt.subplots(len(DISCS), 1 + 2 * len(ARCS_DEG), layout="constrained", figsize=(14, 8.4))
    columns = {"Full scan": truths}
    for arc in ARCS_DEG:
        settings = max(
            itertools.product((0.03, 0.1, 0.3), (0.3, 1.0)),
            key=lambda tried: matthews(total_variation(cut(full, TUNING_START_DEG, arc), *tried), truths).mean(),
        )
        print(f"TV at {arc}°: weight and share along the rays {settings}", file=sys.stderr)
        methods = {"Model": model, "TV": lambda scan, best=settings: total_variation(scan, *best), "Outline": outline}
        for name, method in methods.items():
            images = [method(cut(full, start, arc)) for start in STARTS_DEG]
            table = np.array([matthews(image, truths) for image in images])
            means = zip((*DISCS, "Mean"), (*table.mean(0), table.mean()), strict=True)
            record("helsinki", [{"Arc (degrees)": arc, "Method": name} | {k: f"{v:.3f}" for k, v in means}], keys=2)
            if method is not outline:
                columns[f"{name}, {arc}°"] = images[0]
    for column, (title, images) in zip(panels.T, columns.items(), strict=True):
        column[0].set_title(title)
        for panel, image in zip(column, images, strict=True):
            panel.imshow(image, cmap="gray")
            panel.set_axis_off()
    figure.savefig("helsinki.png")


class Lettered(Disc):
    """Up to 15 bold, stretched letters as holes, 2 mm apart. The training discs share no code with these outlines."""

    @cached_property
    def holes(self):
        rng, side, pixel_mm = np.random.default_rng(self.seed), 2 * SIDE, STEP_MM / 2
        path = font_manager.findfont("DejaVu Sans:bold")
        holes, count = np.zeros((side, side), bool), rng.integers(8, 16)
        free = np.hypot(*np.mgrid[:side, :side] - side / 2) * pixel_mm < 31
        for tried in range(3000):
            font = ImageFont.truetype(path, int(rng.uniform(0.85, 1.15) * (20 - tried / 400) / pixel_mm))
            letter = Image.new("L", (128, 128))
            ImageDraw.Draw(letter).text(
                (64, 64), rng.choice(list("CIJLSTUVXYZ17+crsv")), 255, font, "mm", stroke_width=2
            )
            letter = letter.resize((128, rng.integers(110, 170))).rotate(rng.uniform(0, 360), expand=True)
            where = np.argwhere(np.array(letter) > 127)
            where = tuple((where - where.mean(0).astype(int) + rng.integers(40, side - 40, 2)).clip(0, side - 1).T)
            if free[where].all():
                holes[where], count = True, count - 1
                free &= ndimage.distance_transform_edt(~holes) * pixel_mm > 2
                if not count:
                    break
        return (1 - 2 * ndimage.gaussian_filter(holes.astype("f4"), 2)).reshape(SIDE, 2, SIDE, 2).mean((1, 3))


class LetteredDiscs(AcrylicDiscs):
    def __init__(self, arc_deg, count):
        self.arc = Scanner(
            source_to_detector_mm=553.74, pivot_mm=143.08, gap_mm=None, detector_turn=1, half_cone=False,
            views=2 * arc_deg + 1, first_angle_deg=17, last_angle_deg=17 + arc_deg, detector_shape=(1, 560),
            pixel_mm=(0.2, 0.2), volume_shape=(512, 1, 512), voxel_mm=(0.14832232,) * 3,
        ).build()  # fmt: skip
        super().__init__(self.arc, photons=60_000, batch_size=count, seed=arc_deg)

    def phantom(self, seed):
        return Lettered(seed)

    def vary(self, rng):
        return self.arc


def letters(reference="pretrained:htc2022"):
    methods = {"Model": trained(reference), "Outline": outline}
    print(f"| Arc | {' | '.join(methods)} |\n|---|---|---|")
    for arc in ARCS_DEG:
        batch = LetteredDiscs(arc, 8).batch(0)
        truths = [label > label.max() / 2 for label in batch.target[:, :, 0].numpy()]
        means = (matthews(method(batch.inputs), truths).mean() for method in methods.values())
        print(f"| {arc}° | {' | '.join(f'{mean:.3f}' for mean in means)} |", flush=True)


def beam(folder):
    """Each disc's scan as a function of the paths through its segmentation, with one more effect at a time."""
    names = ("solid_disc", *DISCS)
    full, truths = teaching(folder, names)
    full = full.select_views(range(0, 720, 8))
    paths = Projector(full.geometry)(torch.tensor(truths[:, :, None]).float())[:, :, 0].double().numpy()
    start = {"per_mm": 0.04, "air": 0.0, "hardening_per_mm": 1e-4, "offset_mm": 0.0, "blur_mm": 0.1}
    start |= {"glare": 0.0, "glare_mm": 3.0}

    def misfit(values, path, measured):
        per_mm, air, hardening, offset, blur, glare, reach = *values, *list(start.values())[len(values) :]
        path = ndimage.shift(path, (0, offset / 0.2), order=3).clip(0)
        passed = np.exp(-per_mm * np.log1p(abs(hardening) * path) / abs(hardening))
        sharp, wide = (ndimage.gaussian_filter1d(passed, abs(mm) / 0.2, mode="nearest") for mm in (blur, reach))
        return (air - np.log((1 - glare) * sharp + glare * wide) - measured).ravel()

    print(f"| Disc | Misfit: one energy | hardened | offset, blur | glare | {' | '.join(start)} |\n|{'---|' * 12}")
    for name, *known in zip(names, paths, full.projections[:, :, 0].double().numpy(), strict=True):
        fits = [least_squares(misfit, list(start.values())[:n], args=known, x_scale="jac") for n in (2, 3, 5, 7)]
        print(f"| {name} | {' | '.join(f'{v:.4f}' for v in (*(fit.fun.std() for fit in fits), *fits[-1].x))} |")


if __name__ == "__main__":
    commands = {"scores": scores, "letters": letters, "beam": beam}
    if len(sys.argv) < 2 or sys.argv[1] not in commands:
        sys.exit(__doc__)
    commands[sys.argv[1]](*sys.argv[2:])
