"""One training job, from its plan to its report."""

import copy
import logging
import os
import shlex
import time
import uuid
from contextlib import ExitStack, suppress

import torch
from pytorch_lightning import seed_everything
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from dbt_lightning import _devices, config
from dbt_lightning._files import atomic_write, check_output
from dbt_lightning._resources import keep_freed_memory
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.commands.training import outcome, parts, ranks
from dbt_lightning.commands.training.agent import trial_id
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.inputs import inputs_of, require_same_inputs
from dbt_lightning.commands.training.plan import Plan
from dbt_lightning.commands.training.settings import Training
from dbt_lightning.commands.training.swept import rounded
from dbt_lightning.commands.training.trainer import for_a_stream, is_a_rank, make_trainer, quieten, trainer_options
from dbt_lightning.config import Keys, Node, methods, targets
from dbt_lightning.errors import InputError, describe, is_out_of_memory
from dbt_lightning.models import Method
from dbt_lightning.models.checkpoint import Checkpoint, read_contents
from dbt_lightning.projector import Projector
from dbt_lightning.training import transfer
from dbt_lightning.training.data.cases import cases_of
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.module import ReconstructionModule
from dbt_lightning.training.optimization import last_step
from dbt_lightning.training.saving import Saver, Stopped, resume_point
from dbt_lightning.training.tracking import Monitor, Tracker

log = logging.getLogger(__name__)

_LENGTH = ("max_steps", "max_epochs", "limit_train_batches", "accumulate_grad_batches")


class Job:
    """Making one checks all that can be checked, and writes nothing."""

    def __init__(self, plan: Plan, group: str | None = None, mark: Keys | None = None) -> None:
        """`group` names the sweep that it is part of, and `mark` is what that wants recorded when it begins."""
        self.plan, self.group, self.mark = plan, group, mark or {}
        quieten()
        options = trainer_options(plan.values["trainer"])
        self.is_rank = is_a_rank(options)
        if self.is_rank and not plan.values["out"]:
            raise InputError("Ranks that a launcher started must agree on their folder. Give out=RUN.")
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{trial_id() or uuid.uuid4().hex[:6]}"
        out = plan.values["out"] or f"runs/{stamp}-{plan.values['model']['name']}"
        self.values: Node = plan.values | {"out": out}
        self.config = job = config.build(Training, self.values)
        self.name, self.folder = job.model["name"], RunFolder(job.out)
        self.writes = not self.is_rank or ranks.is_first_rank()
        if not self.is_rank:
            # Lightning took the rank from the launcher, and only rank 0 logs.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
        if self.writes and not plan.resume and group is None:
            check_output(job.out, job.overwrite, folder=True)
        if job.checkpoint_every_n_steps < 1 or not 0 <= job.seed < 2**32:
            raise InputError("checkpoint_every_n_steps must be at least 1, and seed from 0 to 4294967295.")
        self.start_from = resume_point(self.folder.checkpoints) if plan.resume else None
        self.tracking = parts.tracking(job, plan)
        self.saver = Saver(
            self.folder.checkpoints, job.checkpoint_every_n_steps, self.name, job.monitor, job.monitor_mode
        )
        self.notes: list[str] = []
        self.comparison: Comparison | None = None
        seed_everything(job.seed, verbose=False)
        self.model = parts.model(job, plan)
        self.data = parts.data(job, plan, self.model)
        self.baselines = [methods.named_method(name, plan.config_dir) for name in dict.fromkeys(job.baselines)]
        self.parent = self._transfer()
        if self.parent and not self.start_from:
            options["num_sanity_val_steps"], self.saver.counts_start = -1, True
        self.module = parts.module(job, plan, self.model)
        if self.parent and isinstance(self.module, ReconstructionModule):
            self.module.model.trained_on = self.parent.trained_on  # which a checkpoint of step 0 keeps
        self.inputs = inputs_of(self.module, self.data, job.init)
        if plan.resume and not plan.names_its_run:
            require_same_inputs(self.folder, self.inputs)
        self.loggers = parts.loggers(job, plan, self.folder.path)
        is_users = not isinstance(self.data, ScanData) or self.data.source.holds_users_data
        self.logs_images = self.tracking.upload_user_images or not is_users
        ours = [Monitor(self.logs_images), self.saver]
        if isinstance(self.data, ScanData):
            options = for_a_stream(options, lambda key: not plan.resume or f"trainer.{key}" in plan.changes)
        if not self.module.automatic_optimization and "trainer.gradient_clip_val" not in plan.changes:
            options["gradient_clip_val"] = None  # such a module clips for itself
        self.trainer = make_trainer(options, self.folder.path, [*parts.callbacks(job, plan), *ours], self.is_rank)
        stored = self.folder.read_config()["trainer"] if plan.resume and self.folder.is_started else job.trainer
        self.new_length = [key for key in _LENGTH if stored.get(key) != job.trainer.get(key)]
        self._check_new_length()
        parts.warn_of_idle_keys(job, plan, self.model, self.data)

    def _check_new_length(self) -> None:
        if self.new_length and self.start_from:
            saved, last = read_contents(self.start_from), last_step(self.trainer)
            if saved["global_step"] > last > 0 or (last < 0 < (self.trainer.max_epochs or 0) < saved["epoch"]):
                raise InputError(
                    f"{self.folder.path} has done {saved['global_step']} steps, and trainer.{self.new_length[0]} would "
                    "end it before that. Give a higher value, or leave it out."
                )

    def _transfer(self) -> Method | None:
        """Load and freeze weights, and return the model as it is before fine-tuning."""
        job, model, before = self.config, self.model, None
        if model is None:
            if job.init or job.freeze:
                raise InputError("init= and freeze= need a module whose `model` is a Reconstructor.")
            return None
        if job.init:
            kept = self.folder.checkpoints / "parent.ckpt"  # a resumed run has a copy, since the parent may have moved
            self.parent_checkpoint = methods.open_checkpoint(kept if self.plan.resume and kept.exists() else job.init)
            geometry = getattr(self.data, "geometry", self.parent_checkpoint.geometry)
            self.notes += transfer.carry_weights(self.parent_checkpoint, model, self.name, geometry)
            note = "The parent, as `reconstruct` runs it."
            before = Method(f"{self.name}_before", copy.deepcopy(model), self.parent_checkpoint.geometry, note=note)
        if job.freeze:
            self.notes.append(transfer.freeze(model, job.freeze))
        return before

    def run(self) -> float | None:
        """Train, and return the best validation PSNR."""
        starts_ranks = self.trainer.world_size > 1 and not self.is_rank
        if starts_ranks and self.trainer.num_nodes > 1:
            raise InputError("Several nodes need a launcher to start their ranks: srun, torchrun or launcher=slurm.")
        if starts_ranks and self.plan.objects.code:
            raise InputError(
                "Python objects cannot be sent to other ranks. For several devices, start your script with torchrun "
                "or srun, or name the objects in configs."
            )
        with ExitStack() as stack:
            if ranks.RANK_OF_OURS in os.environ:
                ranks.end_with_parent()
            else:
                if self.writes:
                    stack.enter_context(self.folder.held())
                if self._is_finished():  # on every rank, or the others would wait for the first
                    key = "max_steps" if last_step(self.trainer) == self.trainer.max_steps > 0 else "max_epochs"
                    log.info(f"{self.folder.path} has finished. To train it further, raise trainer.{key}.")
                    return self.folder.state().get("val_psnr_db")
                if self.writes:
                    self._begin()
            if starts_ranks:
                named = [f"{key}={path}" for key, path in targets.targets_in(self.values).items()]
                ranks.run_ranks(self.folder.path, self.trainer.num_devices, self.plan.config_dir, named)
                return self.folder.state().get("val_psnr_db")
            return self._tracked()

    def _is_finished(self) -> bool:
        return (
            self.plan.resume
            and self.folder.state().get("status") == "finished"
            and not self.new_length
            and all((self.folder.path / name).exists() for name in ("metrics.json", "report.html"))
        )

    def _begin(self) -> None:
        job, parent = self.config, self.parent_checkpoint.path.read_bytes() if self.parent else None
        if not self.plan.resume:
            self.folder.clear()
        if not self.folder.state().get("id"):
            overrides = self.plan.overrides
            shown = [o for o in overrides if not o.startswith(("data.folder=", "like="))]
            name = self.folder.path.name if self.group else " ".join(shown) or "quickstart"
            run_id = (not self.group and os.environ.get("WANDB_RUN_ID")) or uuid.uuid4().hex[:12]
            self.folder.record(id=run_id, name=name, group=self.group, overrides=overrides, parent=self.values["init"])
        if parent and not (self.folder.checkpoints / "parent.ckpt").exists():
            with atomic_write(self.folder.checkpoints / "parent.ckpt") as scratch:
                scratch.write_bytes(parent)
        count = sum(parameter.numel() for parameter in (self.model or self.module).parameters())
        self.folder.record(parameters=count, inputs=self.inputs)
        self.folder.record(status="running", error=None, **self.mark)  # first, or a longer run could seem finished
        self.folder.write_config(self.values)
        _devices.announce(self.trainer.strategy.root_device)
        steps, epochs = last_step(self.trainer), self.trainer.max_epochs or -1
        length = f"for {steps} steps" if steps > 0 else f"for {epochs} epochs" if epochs > 0 else "until it is stopped"
        log.info(f"Model {self.name} with {count:,} parameters, {length}, into {job.out}.")
        if job.geometry and isinstance(self.data, ScanData):
            binning = job.geometry.binning * job.already_binned
            log.info(f"Geometry {job.geometry.name} at binning {binning}: {self.data.geometry}.")
            log.info(
                f"Data {job.data['name']}, {self.data.sampler.batch_size} to a batch, under {config.xray(job.xray)}."
            )
        for note in self.notes + ([f"Going on from {self.start_from}."] if self.start_from else []):
            log.info(note)

    def _tracked(self) -> float | None:
        tracker, status, error = None, "failed", None
        shared = self.values | {"data": {k: v for k, v in self.values["data"].items() if k != "folder"}}
        if self.tracking.name != "none" and self.writes:
            state = self.folder.state()  # a resumed run stays in the project that an agent or the environment chose
            keys = ("project", "entity", "tags", "offline")
            options: Node = {key: getattr(self.tracking, key) or state.get(key) for key in keys}
            options["job_type"] = "fine-tune" if self.parent else "train"
            tracker = Tracker(
                self.folder.path, state["id"], state.get("name", ""), state.get("group"), shared, **options
            )
            tracker.start()
            tracker.summarise({"parameters": state.get("parameters")})
            if tracker.run:
                self.folder.record(project=tracker.run.project, entity=tracker.run.entity or None)
        # Ranks must agree on whether they have a logger, since Lightning broadcasts its folder.
        self.trainer.loggers = self.loggers if self.tracking.name == "none" else [tracker or DummyLogger()]
        try:
            for logger in self.loggers if self.writes else ():
                logger.log_hyperparams(shared)
            self._fit()
            if self.writes:
                self._conclude(tracker)
            status = "finished"
            return self.saver.best_psnr_db
        except Stopped:
            status = "interrupted"
            log.info(f"Stopped. To go on from the last save: dbt train resume={shlex.quote(str(self.folder.path))}")
            raise
        except BaseException as failure:
            status, error = ("failed", describe(failure)) if isinstance(failure, Exception) else ("interrupted", None)
            raise
        finally:
            if tracker:
                tracker.finish(failed=status != "finished")
            if self.writes:
                with suppress(OSError):  # a full disk has had its message
                    self.folder.record(
                        status=status, error=error, val_psnr_db=self.saver.best_psnr_db, steps=self.trainer.global_step
                    )

    def _fit(self) -> None:
        keep_freed_memory()
        began = time.perf_counter()
        try:
            self.trainer.fit(self.module, datamodule=self.data, ckpt_path=self.start_from, weights_only=True)
        except (MisconfigurationException, ValueError) as error:
            if isinstance(error, ValueError) and "`val_check_interval`" not in str(error):
                raise
            raise InputError(f"Lightning refuses these trainer settings: {error}") from None
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise InputError(
                    "Out of memory. Lower data.batch_size or data.band_rows, or raise geometry.binning."
                ) from None
            if str(error).startswith("Early stopping conditioned on"):
                raise InputError(str(error)) from None
            raise
        finally:
            self.saver.restore_signals()
            if self.writes:
                with suppress(OSError):
                    self.folder.record(
                        training_s=self.folder.state().get("training_s", 0) + time.perf_counter() - began
                    )
        if self.trainer.global_step < last_step(self.trainer):
            self.notes.append(f"Training stopped early, at step {self.trainer.global_step}.")
            log.info(self.notes[-1])
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.barrier()
            torch.distributed.destroy_process_group()

    def _conclude(self, tracker: Tracker | None) -> None:
        path, geometry = self.folder.checkpoints / "best.ckpt", self.config.geometry
        if self.start_from and not path.exists():  # it was resumed only to end where it stood
            with atomic_write(path) as scratch:
                scratch.write_bytes(self.start_from.read_bytes())
        best = Checkpoint.open(path)
        notes = [f"The weights are those of step {best.step} of {self.trainer.global_step}.", *self.notes]
        if self.parent and not best.step:
            notes.append("No step did better than the parent on the validation cases, so best.ckpt has its weights.")
            log.info(notes[-1])
        comparison = None
        if self.model is not None:
            self.model.float().load_state_dict(best.weights)  # whatever trainer.precision was
            self.model.trained_on, self.model.trained_ranges = best.geometry, best.ranges
            cases, projector = cases_of(self.data), getattr(self.module, "projector", Projector)
            trained = [*filter(None, [self.parent]), Method(self.name, self.model)]
            cache = self.config.data.get("cache") is not False
            comparison = outcome.test(self.baselines, trained, cases, self.trainer, cache, projector)
            self.folder.record(cases=outcome.validation_key(cases, self.trainer))
            notes[0] = f"{self.data.geometry}. {notes[0]}" if isinstance(self.data, ScanData) else notes[0]
        swept = [f"{key}={rounded([value])[0]}" for key, value in self.folder.state().get("swept", {}).items()]
        which = ", ".join(swept) or self.folder.path.absolute().name
        title = f"{which}: {self.name}" + (f" on {geometry.name}" if geometry else "")
        outcome.write(self.folder.path, comparison, self.name, title, notes, self.saver.curves)
        self.comparison = comparison and outcome.brief(comparison)
        if tracker and comparison:
            tracker.log_test(comparison, self.name, self.folder.path / "slices.png" if self.logs_images else None)
        if tracker:
            tracker.log_checkpoint(best.path, self.saver.best_psnr_db)
