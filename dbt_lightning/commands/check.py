"""Checking a machine: its versions, its device, and the projector's kernels there."""

import math
import platform
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata

import torch
from torch import Tensor

from dbt_lightning import __version__, _devices
from dbt_lightning.analysis.report import html_table
from dbt_lightning.commands.declaration import command
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError, describe
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.projector import Projector
from dbt_lightning.projector.operators import kernel_name
from dbt_lightning.projector.plan import Plan
from dbt_lightning.studies.tables import print_table

_PACKAGES = ("torch", "triton", "numba", "numpy", "pytorch-lightning", "hydra-core", "wandb")
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Check:
    """`kernels` has a row for each kind of geometry. The machine is fit for use if there are no `problems`."""

    versions: dict[str, str]
    device: str
    kernels: list[dict[str, str | float]]
    problems: list[str]

    def _repr_html_(self) -> str:
        verdict = [{"Device": self.device, "Problems": " ".join(self.problems) or "none"}]
        return "".join(html_table(rows) for rows in ([self.versions], self.kernels, verdict))


def _show(result: Check, _: Keys) -> None:
    print("\n".join(f"{name:<19}{version}" for name, version in result.versions.items()))
    if result.kernels:
        print_table(result.kernels, "Projection and backprojection, against the reference")
    for problem in result.problems:
        print(f"error: {problem}", file=sys.stderr)
    if result.problems:
        sys.exit(1)
    print("\nAll kernels agree with the reference.")


@command(show=_show)
def check(device: _devices.Device | None = None, *, size: int | None = None) -> Check:
    """Run each of the projector's kernels on a device, against the plain PyTorch reference, and time both.

    The command fails if a kernel is wrong or cannot run. The first run compiles them, for a minute or so.

    Args:
        device: cpu, cuda, cuda:1 or mps. By default CUDA or Apple's GPU, where there is one.
        size: The test volumes' width in voxels, from 8 to 512. By default 48, and 192 with CUDA.
    """
    chosen = _devices.usable(device or ("mps" if torch.backends.mps.is_available() else _devices.best_device()))
    size = (192 if chosen.type == "cuda" else 48) if size is None else size
    if not 8 <= size <= 512:
        raise InputError(f"size must be a whole number from 8 to 512, not {size}.")
    _devices.announce(chosen)
    rows, problems = [], []
    for name, geometry in _geometries(size).items():
        plan = Plan(geometry)
        kernel = kernel_name(plan, chosen, torch.float32)
        if kernel == "reference":
            if plan.kind != "general":  # for which CUDA has no kernel to check
                problems.append(f"{name}: Triton cannot run here, so the slow PyTorch path is used.")
            continue
        try:
            row = _measured(geometry, chosen)
        except Exception as error:  # a kernel that meets a new compiler or driver can fail in any way
            problems.append(f"{name}: the {kernel} kernel fails ({describe(error)}).")
            continue
        rows.append({"Geometry": name, "Kernel": kernel} | row)
        if not (row["Error"] <= _TOLERANCE and row["Adjoint's"] <= _TOLERANCE):
            problems.append(f"{name}: the {kernel} kernel differs from the reference by over {_TOLERANCE:g}.")
    versions = {"dbt-lightning": __version__, "Python": platform.python_version(), "System": platform.platform()}
    versions |= {name: _version(name) for name in _PACKAGES} | {"CUDA": torch.version.cuda or "absent"}
    return Check(versions, _devices.described(chosen), rows, problems)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def _geometries(size: int) -> dict[str, Geometry]:
    mm, half = 150 / size, size // 2
    dbt = Scanner(views=15, gap_mm=20, detector_shape=(half, size), pixel_mm=(mm, mm), voxel_mm=(2 * mm, mm, mm))
    fan = replace(dbt, pivot_mm=150, gap_mm=None, detector_turn=1, half_cone=False, last_angle_deg=300)
    fan = replace(fan, detector_shape=(1, 2 * size), volume_shape=(size, 1, size), voxel_mm=(mm, mm, mm))
    fixed = dbt.build(50)
    rolled = fixed.to_dict()
    rolled.update(row_step_mm=[(0, mm, 0.1 * mm)] * 15, col_step_mm=[(0, -0.1 * mm, mm)] * 15)
    return {
        "DBT": fixed,
        "Orbit": replace(fan, detector_shape=(half, size), volume_shape=(half, half, half)).build(),
        "2D fan": replace(fan, views=2 * size).build(),
        "Rolled": Geometry.from_vectors(**rolled),
    }


def _measured(geometry: Geometry, device: torch.device) -> dict[str, float]:
    """Relative errors, and the time of a projection and a backprojection. But for CUDA, the reference is the CPU's."""
    generator = torch.Generator().manual_seed(0)
    given = [torch.rand(shape, generator=generator) for shape in (geometry.volume_shape, geometry.projection_shape)]

    def both_ways(projector: Projector, volume: Tensor, views: Tensor) -> tuple[Tensor, Tensor]:
        return projector(volume), projector.adjoint(views)

    plain = device if device.type == "cuda" else torch.device("cpu")
    found, seconds = _timed(partial(both_ways, Projector(geometry), *(x.to(device) for x in given)), 4)
    wanted, slow = _timed(partial(both_ways, Projector(geometry, reference=True), *(x.to(plain) for x in given)), 2)
    errors = [float((a.cpu() - b.cpu()).norm() / b.cpu().norm()) for a, b in zip(found, wanted, strict=True)]
    return {"Error": errors[0], "Adjoint's": errors[1], "Time (ms)": 1e3 * seconds, "Reference (ms)": 1e3 * slow}


def _timed(run: Callable[[], tuple[Tensor, Tensor]], repeats: int) -> tuple[tuple[Tensor, Tensor], float]:
    """The result and the best time, which leaves out the compiling in the first run."""
    best = math.inf
    for _ in range(repeats):
        began, result = time.perf_counter(), run()
        float(result[1].flatten()[0])  # waits for a GPU
        best = min(best, time.perf_counter() - began)
    return result, best
