"""The CPU projector against RTK and ASTRA, its growth with size, and its distance from the machine's limits.

python benchmarks/projector.py            # on 2 threads; records its tables, and exits 1 if a target is missed
python benchmarks/projector.py --quick    # small sizes, to see that it runs; its figures are not judged
"""

import argparse
import math
import multiprocessing
import platform
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from figures import record
from peers import Pair, astra_pair, best_seconds, named_geometry, rtk_pair
from scipy.spatial.transform import Rotation
from torch import Tensor

from dbt_lightning import Geometry, Projector, Scan
from dbt_lightning.geometry import Grid
from dbt_lightning.models import SART
from dbt_lightning.projector.plan import Plan

REPEATS = 7
PEER_REPEATS = 2
MOST_DISAGREEMENT = 0.03
MOST_GROWTH = 12


def cone_beam(binning: int) -> Geometry:
    """100 views of 96 x 256 pixels around 256 x 64 x 256 voxels."""
    sizes = {"detector_shape": (96, 256), "pixel_mm": (1.5, 1.5), "volume_shape": (256, 64, 256), "voxel_mm": (1, 1, 1)}
    return named_geometry("koning_bct", views=100, last_angle_deg=356.4, half_cone=False, binning=binning, **sizes)


def rolled(geometry: Geometry) -> Geometry:
    """The detector turned by 5 degrees in its own plane, which only the general kernel can serve."""
    normal = np.cross(geometry.row_step_mm, geometry.col_step_mm)
    roll = Rotation.from_rotvec(np.radians(5) * normal / np.linalg.norm(normal, axis=1, keepdims=True))
    vectors = geometry.vectors.copy()
    vectors[:, 2], vectors[:, 3] = roll.apply(vectors[:, 2]), roll.apply(vectors[:, 3])
    return replace(geometry, vectors=vectors)


def blobs(geometry: Geometry, batch: int) -> Tensor:
    """A smooth object with no symmetry, so that a peer with a mirrored axis would disagree."""
    z, y, x = (torch.linspace(-1, 1, n) if n > 1 else torch.zeros(1) for n in geometry.volume_shape)
    volume = sum(
        torch.einsum("i,j,k->ijk", *(torch.exp(-(((axis - at) / width) ** 2)) for axis, at in zip((z, y, x), center)))  # noqa: B905
        for center, width in (((0.3, -0.2, 0.3), 0.3), ((-0.3, 0.3, -0.1), 0.2))
    )
    return volume * torch.arange(1, batch + 1).view(-1, 1, 1, 1)


def our_seconds(geometry: Geometry, volumes: Tensor, repeats: int = REPEATS) -> tuple[float, float]:
    projector = Projector(geometry)
    projections = projector(volumes)
    projector.adjoint(projections)  # compiled, and its tables made
    return (
        best_seconds(lambda: projector(volumes), repeats),
        best_seconds(lambda: projector.adjoint(projections), repeats),
    )


def race(geometry: Geometry, batch: int, make_peer: Callable[[Geometry], Pair]) -> tuple[float, float, float]:
    """Our seconds and the peer's for a projection plus a backprojection, and how far the projections differ."""
    volumes, projector, peer = blobs(geometry, batch).squeeze(0), Projector(geometry), make_peer(geometry)
    ours = projector(volumes)
    theirs = peer.project(volumes.numpy())
    difference = float(np.linalg.norm(theirs - ours.numpy()) / ours.norm())
    # RTK's backprojector leaves out the distance weights of a transpose, so only the pattern can be compared.
    likeness = np.corrcoef(peer.backproject(theirs).ravel(), projector.adjoint(ours).numpy().ravel())[0, 1]
    if not (difference < MOST_DISAGREEMENT and likeness > 0.97):
        sys.exit(f"Not a fair race: projections differ by {difference:.1%}, backprojections correlate {likeness:.3f}.")
    return (
        best_seconds(lambda: projector.adjoint(projector(volumes)), REPEATS),
        best_seconds(lambda: peer.backproject(peer.project(volumes.numpy())), PEER_REPEATS),
        difference,
    )


def _status_bytes(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s+(\d+) kB", Path("/proc/self/status").read_text())[0])


def cost(geometry: Geometry, threads: int) -> tuple[float, int]:
    """Seconds and peak resident bytes of a pair, with its input and results. It needs a fresh process, on Linux."""
    torch.set_num_threads(threads)
    small = geometry.select_views([0]).binned(8)
    our_seconds(small, torch.ones(small.volume_shape), 1)  # loads the kernels
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _status_bytes("VmRSS")
    projector, volume = Projector(geometry), torch.ones(geometry.volume_shape)
    projector.adjoint(projector(volume))
    peak = _status_bytes("VmHWM") - before
    return best_seconds(lambda: projector.adjoint(projector(volume)), REPEATS), peak


def finer(geometry: Geometry, factors: tuple[float, float, float]) -> Geometry:
    """The same field in more voxels along each axis, with pixels that shrink as the voxels do in y and x."""
    shape = np.round(np.multiply(geometry.volume_shape, factors))
    detector = np.round(np.multiply(geometry.detector_shape, factors[1:]))
    vectors = geometry.vectors.copy()
    vectors[:, 2:] *= (geometry.detector_shape / detector)[:, None]
    grid = Grid(shape, geometry.grid.size_mm / shape, geometry.volume_center_mm)
    return replace(geometry, vectors=vectors, detector_shape=tuple(int(n) for n in detector), grid=grid)


def machine_rates() -> tuple[float, float]:
    """Multiply-adds a second in a float32 matrix product, and bytes read plus written a second in a large copy."""
    matrix, source, target = torch.rand(2048, 2048), torch.ones(2**26), torch.zeros(2**26)
    product = torch.empty_like(matrix)
    multiply_adds = len(matrix) ** 3 / best_seconds(lambda: torch.mm(matrix, matrix, out=product), REPEATS)
    return multiply_adds, 2 * source.nbytes / best_seconds(lambda: target.copy_(source), REPEATS)


def multiply_adds(geometry: Geometry) -> float:
    """What one projection needs if its weights cost nothing, counted on a sample of the rays.

    A footprint w voxels wide meets w + 1 of them on average. The general kernel visits the whole rectangle. A kernel
    that separates makes one pass along each side, the first over as many lines as the footprints leave distinct.
    """
    plan, (rows, cols) = Plan(geometry), geometry.detector_shape
    rng = np.random.default_rng(0)
    view, row, col = (rng.integers(count, size=4000) for count in geometry.projection_shape)
    origin, direction = (vector[view] for vector in plan.first_rays())
    direction = direction + row[:, None] * plan.row_step[view] + col[:, None] * plan.col_step[view]
    main_axis = np.abs(direction * plan.voxel_mm).argmax(1) * (plan.kind != "fixed")
    shape, total = np.array(geometry.volume_shape), 0.0
    for ray, main in enumerate(main_axis):
        t = (np.arange(shape[main]) - origin[ray, main]) / direction[ray, main]
        points = origin[ray] + t[:, None] * direction[ray]
        t = t[((points > -0.5) & (points < shape - 0.5)).all(1)]
        steps = np.stack([plan.row_step[view[ray]], plan.col_step[view[ray]]])
        along, across = np.abs(steps - steps[:, main, None] * direction[ray] / direction[ray, main]).max(1)[:, None] * t
        taps_along, taps_across = along * plan.aperture[0] + 1, across * plan.aperture[1] + 1
        if plan.flat:
            total += taps_across.sum()
        elif plan.kind == "general":
            total += (taps_along * taps_across).sum()
        else:
            total += np.minimum(taps_along * across + taps_across, taps_across * along + taps_along).sum()
    return total / len(view) * geometry.views * rows * cols


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0] if names else platform.processor()} with {torch.backends.cpu.get_cpu_capability()}"


def header(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def line(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    show = print if options.quick else record
    binning = 4 if options.quick else 1
    mammo, fan = (named_geometry(name, binning=binning) for name in ("mammo890i", "dbtor_fan"))
    cone, met = cone_beam(binning), []
    print(f"{processor()}, {options.threads} threads, PyTorch {torch.__version__}" + ", small sizes" * options.quick)

    rows = []
    for name, geometry, batch, peer_name, peer, target in (
        ("`mammo890i`", mammo, 1, "RTK", rtk_pair, 50),
        ("Cone beam", cone, 1, "RTK", rtk_pair, 15),
        ("`dbtor_fan`, a batch of 8", fan, 8, "ASTRA", astra_pair, 30),
    ):
        ours, theirs, difference = race(geometry, batch, peer)
        met.append(theirs / ours >= target)
        rows.append(
            {"Geometry": name, "Ours (s)": f"{ours:.3f}", "Peer": peer_name, "The peer's (s)": f"{theirs:.2f}"}
            | {"Times as fast": f"{theirs / ours:.1f}", "Projections differ by (%)": f"{100 * difference:.2f}"}
        )
    show("projector_peers", rows)

    def pair_seconds(geometry: Geometry) -> float:
        return sum(our_seconds(geometry, blobs(geometry, 1), 1))

    def sart_seconds(geometry: Geometry) -> float:
        scan = Scan(Projector(cone)(blobs(cone, 1))[0], geometry)
        return best_seconds(lambda: SART(iterations=2)(scan, Projector(geometry)), 1)

    rows, keys = [], ({}, {"detector_turn": 0})
    tilting, level = (named_geometry("hologic_dimensions", binning=2 * binning, **each) for each in keys)
    for name, seconds, geometry, other, target in (
        ("A pair, on a Hologic's tilting detector at binning 2", pair_seconds, tilting, level, 1.15),
        ("Two SART iterations, on a CT detector that is rolled by 5°", sart_seconds, rolled(cone), cone, 3),
    ):
        ours, theirs = np.min([[seconds(each) for each in (geometry, other)] for _ in range(2)], 0)
        met.append(ours / theirs <= target)
        times = {"Time (s)": f"{ours:.2f}", "If fixed and upright (s)": f"{theirs:.2f}"}
        rows.append({"Work": name, **times, "Ratio": f"{ours / theirs:.2f}"})
    show("projector_detectors", rows)

    rows = []
    for name, base, factors in (
        ("`mammo890i`", mammo, (1, 10**0.5, 10**0.5)),
        ("Cone beam", cone, (10 ** (1 / 3),) * 3),
    ):
        sizes = base, finer(base, factors)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
            (time, memory), (more_time, more_memory) = fresh.map(cost, sizes, [options.threads] * 2)
        met.append(max(more_time / time, more_memory / memory) <= MOST_GROWTH)
        growths = sizes[1].grid.voxels / base.grid.voxels, more_time / time, more_memory / memory
        titles = "Times the voxels", "Times the time", "Times the peak memory"
        rows.append({"Geometry": name} | {title: f"{value:.1f}" for title, value in zip(titles, growths, strict=True)})
    show("projector_growth", rows)

    arithmetic, copying = machine_rates()
    print(
        f"\nLimits: {arithmetic / 1e9:.0f} G multiply-adds/s in a matrix product, {copying / 1e9:.0f} GB/s in a copy."
    )
    rows = []
    for kernel, name, geometry, batch in (
        ("fixed", "`mammo890i`", mammo, 1),
        ("turning", "Cone beam", cone, 1),
        ("flat", "`dbtor_fan`, a batch of 8", fan, 8),
        ("general", "Cone beam, detector rolled by 5°", rolled(cone), 1),
    ):
        forward, back = our_seconds(geometry, blobs(geometry, batch), 2 if kernel == "general" else REPEATS)
        moved_bytes = 4 * (geometry.grid.voxels + math.prod(geometry.projection_shape))  # each value once
        limits = batch * multiply_adds(geometry) / arithmetic, batch * moved_bytes / copying
        arithmetic_gap, memory_gap = (f"{(forward + back) / 2 / limit:.0f}" for limit in limits)
        rows.append(
            {
                "Kernel": kernel,
                "Geometry": name,
                "Forward (ms)": f"{forward * 1e3:.0f}",
                "Transpose (ms)": f"{back * 1e3:.0f}",
            }
            | {"Times the arithmetic limit": arithmetic_gap, "Times the memory limit": memory_gap}
        )
    show("projector_limits", rows)
    if not options.quick and not all(met):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()
