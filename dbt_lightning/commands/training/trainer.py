"""Lightning's Trainer, set up for `dbt train`."""

import logging
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.callbacks.progress.tqdm_progress import Tqdm
from pytorch_lightning.plugins import CheckpointIO, ClusterEnvironment, LayerSync, Precision
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from dbt_lightning import config
from dbt_lightning.commands.training import ranks
from dbt_lightning.config import Node
from dbt_lightning.errors import InputError
from dbt_lightning.training.optimization import last_step
from dbt_lightning.training.saving import AtomicCheckpointIO

log = logging.getLogger(__name__)

_OF_EPOCHS = ("max_epochs", "min_epochs", "check_val_every_n_epoch")


def trainer_options(settings: Node) -> Node:
    """The config's `trainer` keys, checked, as the Trainer's arguments."""
    options = config.typed(Trainer, settings, "trainer")
    # Validation would make Lightning's union of int and float a float, which it reads as a share.
    options |= {key: value for key, value in settings.items() if isinstance(value, int | float)}
    if (batches := options.get("accumulate_grad_batches", 1)) < 1:
        raise InputError(f"trainer.accumulate_grad_batches must be at least 1, not {batches}.")
    if isinstance(options.get("val_check_interval"), int):
        options["val_check_interval"] *= batches  # ours counts steps, and Lightning's batches
    for key in ("logger", "callbacks", "plugins", "enable_checkpointing"):
        if key in options:
            instead = f"Give {key}= instead." if key in ("logger", "callbacks") else "For that, use a plain Trainer."
            raise InputError(f"`dbt train` sets trainer.{key} itself. {instead}")
    return options


def for_a_stream(options: Node, asked: Callable[[str], bool]) -> Node:
    """An endless stream has epochs only where `limit_train_batches` cuts it. `asked` is false of a stored key."""
    batches, every = options.get("limit_train_batches"), options.get("check_val_every_n_epoch")
    if not isinstance(batches, int):
        for key in filter(asked, _OF_EPOCHS):
            if (options.get(key) or 0) > (key != "min_epochs" and options["max_steps"] > 0):
                raise InputError(
                    f"trainer.{key} counts epochs, and the training stream is endless. Give trainer.max_steps instead, "
                    "or add trainer.limit_train_batches=N for epochs of N batches."
                )
    elif every and options.get("val_check_interval") is None:  # by epochs, Lightning might not validate the last
        options = options | {"val_check_interval": every * batches, "check_val_every_n_epoch": None}
    return options | {"use_distributed_sampler": False}


def is_a_rank(options: Node) -> bool:
    """Whether this process is one of the job's ranks, which a launcher started. A job on one device has none."""
    if not ranks.is_one_of_several():
        return False
    layout = {key: options[key] for key in ("accelerator", "devices", "num_nodes") if key in options}
    probe = make_trainer(layout | {"enable_progress_bar": False}, Path(), [], False)
    wanted, tasks = probe.num_devices * probe.num_nodes, ranks.slurm_tasks()
    if wanted == 1 and max(tasks, int(os.environ.get("WORLD_SIZE", 1))) > 1:
        log.warning("This process was started beside others, but trains alone. To join them, set trainer.devices.")
    elif tasks not in (1, wanted):
        raise InputError(
            f"Slurm started {tasks} tasks, and trainer.devices times trainer.num_nodes is {wanted}. "
            "Make --ntasks-per-node equal to trainer.devices, and --nodes to trainer.num_nodes."
        )
    return wanted > 1


def make_trainer(options: Node, folder: Path, callbacks: list[Callback], is_rank: bool) -> Trainer:
    if options.get("enable_progress_bar", True) and not any(isinstance(c, ProgressBar) for c in callbacks):
        callbacks = [*callbacks, _Bar(refresh_rate=1 if sys.stdout.isatty() else 50)]
    try:
        plugins: list[Precision | ClusterEnvironment | CheckpointIO | LayerSync] = [AtomicCheckpointIO()]
        if not is_rank:
            plugins.append(LightningEnvironment())
        elif ranks.slurm_tasks() > 1:
            plugins.append(SLURMEnvironment(auto_requeue=False))
        options = {"enable_model_summary": False, "default_root_dir": folder, **options}
        return Trainer(
            **options,
            logger=False,
            callbacks=callbacks,
            plugins=plugins,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Lightning refuses these trainer settings: {error}") from None


class _Bar(TQDMProgressBar):
    """One bar over all steps, since the stream has no epochs."""

    def on_train_start(self, trainer: Trainer, *_: object) -> None:  # type: ignore[override]
        super().on_train_start()
        bar = self.train_progress_bar
        bar.total = last_step(trainer) if last_step(trainer) > 0 else None
        bar.n = bar.initial = trainer.global_step
        bar.set_description("Training", refresh=False)

    def on_train_epoch_start(self, *_: object) -> None:
        pass

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: object) -> None:
        bar, step = self.train_progress_bar, trainer.global_step
        if step > bar.n and (step % max(self.refresh_rate, 1) == 0 or step == bar.total):
            bar.n = step
            bar.set_postfix(self.get_metrics(trainer, module))

    def init_validation_tqdm(self) -> Tqdm:
        return super().init_validation_tqdm() if sys.stdout.isatty() else Tqdm(disable=True)

    def init_sanity_tqdm(self) -> Tqdm:
        return super().init_sanity_tqdm() if sys.stdout.isatty() else Tqdm(disable=True)

    def get_metrics(
        self, trainer: Trainer, pl_module: LightningModule
    ) -> dict[str, int | str | float | dict[str, float]]:
        return {name: value for name, value in super().get_metrics(trainer, pl_module).items() if name != "v_num"}


def quieten() -> None:
    """Lightning's tips and notices are about choices that are made for the user here."""
    for name in ("pytorch_lightning", "lightning_fabric"):
        for part in ("", ".utilities.rank_zero"):
            logging.getLogger(name + part).setLevel(logging.WARNING)
    for message in (
        ".*does not have many workers",
        ".*LeafSpec",
        ".*resuming from a checkpoint that ended before",
        ".*have no logger configured",
        ".*recommended to use `self.log",
        ".*module\\(s\\) in eval mode",
        ".*`srun` command is available",
        ".*smaller than the logging interval",
    ):
        warnings.filterwarnings("ignore", message)
