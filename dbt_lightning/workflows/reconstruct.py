"""From scans to volumes."""

import logging
from pathlib import Path
from typing import Any

import torch

from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError, describe, is_expected
from dbt_lightning.io.formats.identity import Mode
from dbt_lightning.workflows.exams import Exams, name_of, raise_failures
from dbt_lightning.workflows.launching import Launcher
from dbt_lightning.workflows.read_scan import READING_KEYS, Reader, sources
from dbt_lightning.workflows.reconstruction import Reconstruction
from dbt_lightning.workflows.settings import check_resume, checked, choice, recorded, refuse
from dbt_lightning.workflows.volume_files import output_paths

log = logging.getLogger(__name__)


@checked
def reconstruct(
    scan: Any,
    model: Any = None,
    *,
    checkpoint: Any = None,
    init: Any = None,
    correct: bool = True,
    align: bool = True,
    detector: Any = None,
    native: bool = False,
    save_iterations: list[int] | None = None,
    memory_gb: float | None = None,
    device: str | torch.device | None = None,
    out: Path | None = None,
    pictures: bool = True,
    overwrite: bool = False,
    resume: str | None = None,
    launcher: Any = None,
    identity: Mode | None = "none",
    key: Path | None = None,
    projector: Any = None,
    config_dir: Folder = None,
    **keys: Any,
) -> Any:
    """Correct a scan for its tube, and reconstruct it: `reconstruct(scan, "mltr", iterations=20)`.

    Args:
        scan: A `Scan`, a file or a folder; or a list or a pattern for several.
        model: A classical model's name, a checkpoint file, a run folder, "pretrained:NAME", a `Run`, a
            `Reconstructor` or a `Method`. Left out, the newest shipped model that suits the scan, or a classical one.
        checkpoint: A checkpoint, in place of `model`.
        init: A method, given as `model` is, from whose result an iterative model starts.
        correct: False leaves the data as measured, with their scatter, hardening, metal and detector faults.
        align: False keeps the geometry, also where motion or a misplaced axis is found.
        detector: The detector's blur and noise, for DBCN, where the scan does not record them.
        native: True runs a checkpoint on the scan's voxels, whatever it was trained on.
        save_iterations: Iterations to write beside `out`, with a plot of likelihood and error against all of them.
        memory_gb: The budget of the whole process. By default what is free.
        device: By default CUDA, where there is one.
        out: A volume file to write, with a preview; for several scans, a folder or a pattern with `{name}`.
        pictures: Whether a page of slices and a synthetic 2D mammogram are written beside `out` too.
        resume: "auto" skips the scans that an earlier call finished, and completes the others.
        launcher: "joblib" or "slurm", or a mapping such as `{"name": "joblib", "n_jobs": 4}`, spreads the scans.
        identity: For DICOM output: "keep" the exam's identifiers, replace them by "blind" codes, or have "none".
        key: The CSV file that says what the codes stand for. By default it lies beside the output's folder.
        projector: Your own subclass of `Projector`, through which every projection is made.
        keys: The keys of `read_scan`, such as `geometry` and `xray`, and the model's own, such as `iterations`.

    Returns:
        A float32 CPU tensor (z, y, x) in 1/mm, whose `grid` is the scan's. Its `maps` has the model's other results,
        and `warnings` all that was doubtful. For several scans, a list of those or, with `out`, of the files written.
        Those also get summary.csv and summary.html.
    """
    found, identity = sources(scan), identity or "none"
    refuse("there is no out= to write them beside", save_iterations=out is None and save_iterations is not None)
    refuse("there is no out= for its jobs to write", launcher=out is None and launcher)
    refuse("out= names no DICOM file", identity=identity != "none" and not str(out).lower().endswith(".dcm"))
    refuse("identity= is not blind", key=identity != "blind" and key)
    check_resume(resume, out, overwrite)
    if "{code}" in str(out) and identity != "blind":
        raise InputError("{code} in out= stands for a blinded exam's code. Add identity=blind, or write {name}.")
    reading = {name: value for name, value in keys.items() if name in READING_KEYS}
    changes = choice(model).changes | {name: value for name, value in keys.items() if name not in READING_KEYS}
    job = Reconstruction(
        Reader(config_dir, **reading), choice(model).base, checkpoint, changes, init, correct, align, detector, native,
        save_iterations, memory_gb, device, pictures, projector, config_dir,
    )  # fmt: skip
    if out and (len(found) > 1 or resume or identity != "none"):
        settings = job.settings() | {"reading": recorded(reading), "identity": identity}
        exams = Exams(job, found, out, settings, identity, key)
        if len(found) > 1 or resume:
            paths = exams.run(launcher, resume=bool(resume), overwrite=overwrite)
            return paths if len(found) > 1 or isinstance(scan, list | tuple) else paths[0]
        volume = exams.run_one(overwrite)
        return exams.paths if isinstance(scan, list | tuple) else volume
    Launcher(launcher, out)  # which checks it
    if len(found) == 1:
        path = out and output_paths(found, out)[0]
        volume = job(found[0], path, overwrite)[0]
        return [path or volume] if isinstance(scan, list | tuple) else volume
    volumes, failures = [], {}
    for number, source in enumerate(found, 1):
        log.info(f"Scan {number} of {len(found)}: {(name := name_of(source, number))}")
        try:
            volumes.append(job(source, None, False)[0])
        except Exception as error:
            if not is_expected(error):
                raise
            failures[name] = describe(error)
            log.warning(f"Skipped. {failures[name]}")
    raise_failures(failures, len(found))
    return volumes
