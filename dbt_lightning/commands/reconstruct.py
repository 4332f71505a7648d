"""From scans to volumes."""

import logging
from pathlib import Path
from typing import Any

import torch

from dbt_lightning.commands.blinding import Key, key_path
from dbt_lightning.commands.cohort import Cohort
from dbt_lightning.commands.exams import Exams, in_memory
from dbt_lightning.commands.naming import folder_of, output_paths, output_pattern, without_outputs
from dbt_lightning.commands.read_scan import READING_KEYS, Reader, sources
from dbt_lightning.commands.reconstruction import Reconstruction
from dbt_lightning.commands.settings import check_resume, checked, choice, refuse
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.identity import Mode
from dbt_lightning.studies.launching import Launcher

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
    Launcher(*choice(launcher), out)  # which checks it
    is_list = isinstance(scan, list | tuple)
    if out is None:
        return in_memory(job, found) if len(found) > 1 or is_list else job(found[0], None, overwrite)[0]
    cohort = Cohort(folder_of(out))
    is_one_file = "{" not in str(out) and out != cohort.folder
    key = key_path(key, out if is_one_file else cohort.folder) if identity == "blind" else None
    found = without_outputs(found, cohort.outputs() | ({key.resolve()} if key else set()))
    pattern, is_cohort = output_pattern(out, len(found)), len(found) > 1 or resume
    if not is_cohort and identity == "none":
        volume = job(found[0], path := output_paths(found, pattern)[0], overwrite)[0]
        return [path] if is_list else volume
    if key and not is_one_file and "{code}" not in str(out):
        log.warning("The files are named after the scans. If those names identify anyone, write {code} in out=.")
    codes, exams = Key(key) if key else None, Exams(job, found, pattern, cohort, identity)
    if not is_cohort:
        volume = exams.run_one(codes, overwrite)
        return exams.paths if is_list else volume
    paths = exams.run(codes, launcher, resume=bool(resume), overwrite=overwrite)
    return paths if len(found) > 1 or is_list else paths[0]
