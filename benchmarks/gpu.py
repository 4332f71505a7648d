"""The Triton kernels against the PyTorch path on the same GPU. Without CUDA it says so and stops.

python benchmarks/gpu.py
"""

import argparse
import sys
from functools import partial

import torch
from peers import best_seconds, named_geometry
from projector import blobs, cone_beam, header, line

from dbt_lightning import Projector
from dbt_lightning.projector.operators import kernel_name
from dbt_lightning.projector.plan import Plan


def round_trip(projector: Projector, volumes: torch.Tensor) -> torch.Tensor:
    result = projector.adjoint(projector(volumes))
    torch.cuda.synchronize()
    return result


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    if not torch.cuda.is_available():
        print("There is no CUDA device, so nothing was measured.")
        return
    print(f"{torch.cuda.get_device_name()}, PyTorch {torch.__version__}")
    header("Projection plus backprojection", "Triton", "Peak memory", "PyTorch path", "Differs from the CPU by")
    for name, geometry, batch in (
        ("`mammo890i`", named_geometry("mammo890i"), 1),
        ("Cone beam", cone_beam(1), 1),
        ("`dbtor_fan`, a batch of 8", named_geometry("dbtor_fan"), 8),
    ):
        projector, volumes = Projector(geometry), blobs(geometry, batch)
        expected, volumes = projector.adjoint(projector(volumes)), volumes.cuda()
        if kernel_name(Plan(geometry), volumes.device, volumes.dtype) != "gpu":
            sys.exit("Triton cannot serve this GPU.")
        torch.cuda.reset_peak_memory_stats()
        difference = (round_trip(projector, volumes).cpu() - expected).norm() / expected.norm()
        peak = torch.cuda.max_memory_allocated()
        triton = best_seconds(partial(round_trip, projector, volumes), 10)
        plain = best_seconds(partial(round_trip, Projector(geometry, reference=True), volumes), 2)
        line(name, f"{triton * 1e3:.1f} ms", f"{peak / 1e6:.0f} MB", f"{plain * 1e3:.0f} ms", f"{difference:.0e}")


if __name__ == "__main__":
    main()
