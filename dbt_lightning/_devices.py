"""Choosing a device, saying which it is, and what it has room for."""

import logging
import os
import platform
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from dbt_lightning.errors import InputError

if TYPE_CHECKING:
    from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

Device = str | torch.device

_INSTALL = "Install a PyTorch that suits it, as pytorch.org/get-started shows."


def best_device() -> str:
    return "cuda" if torch.cuda.is_available() and not _missing_architecture() else "cpu"


def usable(device: Device) -> torch.device:
    """The device, if numbers can be put on it here."""
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError):
        why = unusable_gpu() or "Leave it out, or use device=cpu."
        raise InputError(f"device={device} is not available here. {why}") from None
    return torch.device(device)


def announce(device: Device) -> None:
    """Say where a job runs, and warn if it could have had a GPU."""
    log.info(f"Device: {described(torch.device(device))}.")
    if problem := unusable_gpu():
        log.warning(problem)


def described(device: torch.device) -> str:
    if device.type == "cpu":
        return f"cpu, with {torch.get_num_threads()} thread{'s' * (torch.get_num_threads() > 1)}"
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return f"{device}, with the projector on the CPU"


def unusable_gpu() -> str | None:
    """Why PyTorch cannot use this machine's GPU. None if it can, if there is none, or if the user has hidden it."""
    ours = f"PyTorch {torch.__version__}"
    if torch.cuda.is_available():
        missing = _missing_architecture()
        return missing and f"{ours} cannot use this machine's GPU, since it has no kernels for {missing}. {_INSTALL}"
    if sys.platform == "darwin":
        is_idle = not torch.backends.mps.is_available() and "Apple" in _output(
            "sysctl", "-n", "machdep.cpu.brand_string"
        )
        fix = "Use an arm64 Python, not one under Rosetta." if platform.machine() != "arm64" else "Update macOS."
        return f"{ours} cannot use this Mac's GPU. {fix}" if is_idle else None
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return None
    if "NVIDIA" in (listed := _output("nvidia-smi", "-L")) or "GPU" in listed or Path("/dev/nvidia0").exists():
        cause = f"the driver does not serve its CUDA {torch.version.cuda}" if torch.version.cuda else "it lacks CUDA"
        return f"This machine has an NVIDIA GPU that {ours} cannot use: {cause}. {_INSTALL}"
    if Path("/dev/kfd").exists():
        return f"This machine has an AMD GPU that {ours} cannot use. {_INSTALL}"
    return None


def _missing_architecture() -> str | None:
    """Code for a GPU runs on later ones of its generation, and its intermediate form on all later ones."""
    built = [name.split("_") for name in torch.cuda.get_arch_list()] if torch.version.cuda else []
    if not built:
        return None
    major, minor = torch.cuda.get_device_capability()
    versions = ((kind, divmod(int(number.rstrip("af")), 10)) for kind, number in built)
    fits = any(version <= (major, minor) and (kind == "compute" or version[0] == major) for kind, version in versions)
    return None if fits else f"compute capability {major}.{minor}"


def _output(*command: str) -> str:
    """What a program prints, or nothing if it is absent or fails."""
    with suppress(OSError, subprocess.SubprocessError):
        if program := shutil.which(command[0]):
            run = subprocess.run([program, *command[1:]], capture_output=True, check=True, timeout=10)
            return run.stdout.decode(errors="replace")
    return ""


def free_bytes(device: Device) -> float:
    """What a GPU has left for tensors, the blocks in PyTorch's cache included. Infinite for any other device."""
    kind = torch.device(device).type
    if kind == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory() if kind == "mps" else float("inf")


def precise_sum(values: torch.Tensor) -> float:
    """The sum, nearly as in float64, which Apple's GPUs lack."""
    return float((values if values.is_cpu else values.sum(-1).cpu()).sum(dtype=torch.float64))


def moved_if_it_fits(scan: "Scan", device: Device, more_bytes: float = 0) -> "Scan":
    """The scan on a CUDA device, if that has room for a few copies of it and for so many more bytes. Else as it is."""
    is_cuda = torch.device(device).type == "cuda"
    return scan.to(device) if is_cuda and 6 * scan.projections.nbytes + 2 * more_bytes < free_bytes(device) else scan
