"""From scans to volumes."""

import logging
from collections.abc import Sequence
from pathlib import Path

from dbt_lightning._devices import Device
from dbt_lightning.commands.blinding import Key
from dbt_lightning.commands.cohort import BlindCohort, Cohort
from dbt_lightning.commands.declaration import command
from dbt_lightning.commands.exams import Exams, in_memory
from dbt_lightning.commands.naming import folder_of, output_paths, output_pattern, without_outputs
from dbt_lightning.commands.read_scan import READING_KEYS, Reader, read_scan, sources
from dbt_lightning.commands.reconstruction import MethodSettings, Reconstruction
from dbt_lightning.commands.results import Volume
from dbt_lightning.commands.settings import (
    CheckpointLike,
    DetectorLike,
    LauncherLike,
    MethodLike,
    ProjectorLike,
    ScanLike,
    check_resume,
    choice,
    refuse,
)
from dbt_lightning.commands.volume_files import Target
from dbt_lightning.config import Folder
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.identity import Mode, anonymous
from dbt_lightning.studies.launching import Launcher

log = logging.getLogger(__name__)


@command(read_scan, out="volume.npy")
def reconstruct(
    scan: ScanLike | Sequence[ScanLike],
    model: MethodLike | None = None,
    *,
    checkpoint: CheckpointLike | None = None,
    init: CheckpointLike | None = None,
    correct: bool = True,
    align: bool = True,
    detector: DetectorLike | None = None,
    native: bool = False,
    save_iterations: list[int] | None = None,
    memory_gb: float | None = None,
    device: Device | None = None,
    out: Path | None = None,
    pictures: bool = True,
    overwrite: bool = False,
    resume: str | None = None,
    launcher: LauncherLike | None = None,
    identity: Mode | None = "none",
    key: Path | None = None,
    projector: ProjectorLike | None = None,
    config_dir: Folder = None,
    **keys: object,
) -> Volume | Path | list[Volume | None] | list[Path]:
    """Correct scans for their tube, reconstruct them, and write each volume with a preview beside it.

    A learned model warns if a scan's tube is unknown, or if the scan lies outside what it was trained on. In Python,
    a model's keys are keywords: `reconstruct(scan, "mltr", iterations=20)`.

    Args:
        scan: A `Scan`, a file or a folder; or a list or a pattern for several.
        model: A classical model's name, a checkpoint file, a run folder, "pretrained:NAME", a `Run`, a
            `Reconstructor` or a `Method`. Left out, the newest shipped model that suits the scan, or a classical one.
            `--cfg job` shows a classical model's own keys, which model.KEY sets.
        checkpoint: A .ckpt file, a run folder, "pretrained:NAME" or "wandb:ARTIFACT", in place of `model`.
        init: A method, given as `model` is, from whose result an iterative model starts.
        correct: False leaves the data as measured, with their scatter, hardening, metal and detector faults.
        align: False keeps the geometry, also where motion or a misplaced axis is found.
        detector: The detector's blur and noise, for DBCN, where the scan does not record them.
        native: True runs a checkpoint on the scan's voxels, whatever it was trained on.
        save_iterations: Iterations to write beside `out`, with a plot of likelihood and error against all of them.
        memory_gb: The budget of the whole process. By default what is free.
        device: cpu, cuda, cuda:1 or mps. By default CUDA, where there is one.
        out: A volume to write: .npy, .nii, .nii.gz, .mha, .mhd, .tif or .dcm. For several scans, a folder or a pattern
            with `{name}`, or with `{code}` if they are blinded.
        pictures: Whether a page of slices and a synthetic 2D mammogram are written beside `out` too.
        overwrite: Whether to replace outputs that exist.
        resume: "auto" skips the scans that an earlier call finished, and completes the others.
        launcher: "joblib" or "slurm" spreads the scans. It has keys such as launcher.n_jobs and launcher.partition, or
            in Python `{"name": "joblib", "n_jobs": 4}`.
        identity: For DICOM output: "keep" the exam's identifiers, replace them by "blind" codes, or have "none".
            A blinded folder holds only what readers may see, and the other files lie in FOLDER_unblinded beside it.
        key: The CSV file that says what the codes stand for. By default it lies beside the output's folder.
        projector: Your own subclass of `Projector`, through which every projection is made. On the command line,
            write projector._target_=CLASS.
        keys: The keys of `read_scan`, such as `geometry` and `xray`, and the model's own, such as `iterations`.

    Returns:
        A float32 CPU tensor (z, y, x) in 1/mm, whose `grid` is the scan's. Its `maps` has the model's other results,
        and `warnings` all that was doubtful. For several scans, a list of those or, with `out`, of the files written.
        Those also get summary.csv and summary.html.

    Examples:
        ```sh
        dbt reconstruct scan=scan.h5 out=volume.nii.gz
        dbt reconstruct scan=proj_noi.mat geometry=fda_dbt model=mltr model.iterations=50 out=volume.npy
        dbt reconstruct scan=scan.h5 model=mltr init=pretrained:dir_dbtnet save_iterations=[1,10] out=volume.npy
        dbt reconstruct scan='scans/*.dcm' model=sart out=volumes/{name}.dcm
        ```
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
        reader=Reader(config_dir, **reading),
        correct=correct,
        align=align,
        detector=detector,
        method=MethodSettings(
            model=choice(model).base,
            checkpoint=checkpoint,
            changes=changes,
            init=init,
            native=native,
            device=device,
            projector=projector,
            config_dir=config_dir,
        ),
        pictures=pictures,
        save_iterations=save_iterations,
        memory_gb=memory_gb,
    )
    Launcher(*choice(launcher), out)  # which checks it
    is_list = isinstance(scan, list | tuple)
    if out is None:
        return in_memory(job, found) if len(found) > 1 or is_list else job(found[0])
    codes = Key(key, folder_of(out)) if identity == "blind" else None
    cohort = (BlindCohort if codes else Cohort)(folder_of(out))
    found = without_outputs(found, cohort.outputs() | ({codes.path.resolve()} if codes else set()))
    pattern, is_cohort = output_pattern(out, len(found)), len(found) > 1 or resume
    if not is_cohort and identity == "none":
        volume = job(found[0], Target(path := output_paths(found, pattern)[0], anonymous()), overwrite)
        return [path] if is_list else volume
    if codes and "{name}" in str(pattern):
        log.warning("The files are named after the scans. If those names identify anyone, write {code} in out=.")
    exams = Exams(job, found, pattern, cohort, identity, codes)
    try:
        if not is_cohort:
            volume = exams.run_one(overwrite)
            return exams.paths if is_list else volume
        paths = exams.run(launcher, resume=bool(resume), overwrite=overwrite)
        return paths if len(found) > 1 or is_list else paths[0]
    finally:
        if codes:
            codes.report()
