"""Checkpoints that survive a kill, a full disk and a diverging loss."""

import io
import logging
import math
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FrameType

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.io import CheckpointIO

from dbt_lightning._files import atomic_write
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.models.checkpoint import KEY, Contents, read_contents
from dbt_lightning.training.data.workers import STOP_SIGNALS
from dbt_lightning.training.module import as_builtin_types, description
from dbt_lightning.training.optimization import last_step

log = logging.getLogger(__name__)

_PSNR = "val/psnr_db"
_ALLOWED_DROP = {"val/ssim": 0.003, "val/interior_psnr_db": 0.03, "val/simulated_psnr_db": 0.05}
"""From the weights that fine-tuning starts with."""


class Stopped(SystemExit):
    """Training was told to stop. It saved first, unless it was told twice."""


class AtomicCheckpointIO(CheckpointIO):
    """A new file replaces the old one only when it is whole. The `last.ckpt` before it stays as `previous.ckpt`."""

    def save_checkpoint(self, checkpoint: Contents, path: str | Path, storage_options: object = None) -> None:
        path, buffer = Path(path), io.BytesIO()
        torch.save(checkpoint, buffer)
        try:
            with atomic_write(path) as scratch:
                scratch.write_bytes(buffer.getbuffer())
                if path.name == "last.ckpt":
                    with suppress(OSError):  # there is none yet, or the file system has no hard links
                        path.with_name("previous.ckpt").unlink(missing_ok=True)
                        os.link(path, path.with_name("previous.ckpt"))
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Earlier checkpoints are intact. Make room, and resume the run."
            ) from None

    def load_checkpoint(
        self, path: str | Path, map_location: object = None, weights_only: bool | None = None
    ) -> Contents:
        return read_contents(Path(path))

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


def resume_point(folder: Path) -> Path | None:
    """The checkpoint to go on from, or None if the run has saved nothing yet."""
    last = folder / "last.ckpt"
    others = [path for path in (folder / "previous.ckpt", folder / "best.ckpt") if path.exists()]
    if not last.exists() and not (folder / "previous.ckpt").exists():
        return others[0] if others else None
    with suppress(InputError):
        read_contents(last)
        return last
    steps = {}
    for path in others:
        with suppress(InputError):
            steps[path] = read_contents(path)["global_step"]
    problem = f"{last} is {'damaged' if last.exists() else 'missing'}"
    if not steps:
        raise InputError(f"{problem}, and the run has no whole checkpoint. Remove {folder} to start it again.")
    newest = max(steps, key=lambda path: steps[path])
    raise InputError(
        f"{problem}. The newest whole checkpoint is {newest}, at step {steps[newest]}. Copy it over last.ckpt, "
        "and resume."
    )


class Saver(Callback):
    """Writes `last.ckpt` regularly and when told to stop, and `best.ckpt` when `monitor` is at its best so far.

    It also keeps the run's curves, so that a resumed run's report shows all of them.

    Args:
        monitor: a logged measure. The default is `val/psnr_db`, or `val/loss` where that is not logged.
        mode: "min" or "max", whichever is better. It is known for the measures that `ReconstructionModule` logs.
    """

    counts_start = False
    """Whether the starting weights, as the sanity check scores them, are a candidate for the best. When PSNR chooses,
    later weights must then also stay within `_ALLOWED_DROP` of them."""

    def __init__(
        self,
        folder: Path,
        every_n_steps: int,
        model_name: str = "",
        monitor: str | None = None,
        mode: str | None = None,
    ) -> None:
        self.folder, self.every_n_steps, self.model_name = folder, every_n_steps, model_name
        self.monitor, self._mode = monitor, mode
        if (mode and not monitor) or self.mode not in ("min", "max"):
            raise InputError("Name a measure with monitor=, and say which way is better with monitor_mode=min or max.")
        self.best: float | None = None
        self.best_psnr_db: float | None = None
        self.curves: dict[str, list[list[float]]] = {"loss": [], "val_psnr_db": []}
        self.floors: dict[str, float] = {}
        self._signal = self._step = 0
        self._is_due = self._has_stepped = False
        self._handlers: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    @property
    def mode(self) -> str | None:
        name = self.monitor or _PSNR
        return self._mode or ("min" if "/loss" in name else "max" if name in (_PSNR, *_ALLOWED_DROP) else None)

    def state_dict(self) -> Contents:
        return {name: getattr(self, name) for name in ("best", "best_psnr_db", "monitor", "curves", "floors")}

    def load_state_dict(self, state: Contents) -> None:
        self.best, self.best_psnr_db = state["best"], state["best_psnr_db"]
        self.curves, self.floors, self.monitor = state["curves"], state["floors"], self.monitor or state["monitor"]

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, contents: Contents) -> None:
        if KEY not in contents:  # a user's own module
            contents[KEY] = description(module, self.model_name)
        for prefix in ("", "datamodule_"):  # `save_hyperparameters` keeps any object, and we could not open that
            if f"{prefix}hyper_parameters" in contents:
                contents[f"{prefix}hyper_parameters"] = as_builtin_types(contents[f"{prefix}hyper_parameters"])
                contents.pop(f"{prefix}hparams_type", None)

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if stage == "fit" and threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._step = trainer.global_step
        if self.counts_start and self.best is not None:
            self._save(trainer, "best.ckpt")
        for number in self._handlers:
            signal.signal(number, self._note_signal)
        if trainer.received_sigterm:  # Lightning's own handler heard it first, and would exit with 0
            self._signal = signal.SIGTERM

    def _note_signal(self, number: int, _: FrameType | None) -> None:
        # Ranks hear one Ctrl-C twice, from the terminal and from their parent.
        if number == self._signal == signal.SIGINT and "LOCAL_RANK" not in os.environ:
            raise Stopped(128 + number)
        self._signal = number

    def restore_signals(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        self._handlers = {}

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: object) -> None:
        step, losses = trainer.global_step, self.curves["loss"]
        before, self._step = self._step, step
        self._has_stepped = step > before
        if not self._has_stepped:  # gradients are being accumulated
            return
        last = last_step(trainer)
        if step % max(last // 2000, 1) == 0 and "train/loss" in trainer.callback_metrics:
            losses.append([step, float(trainer.callback_metrics["train/loss"])])
        if step >= last > 0:
            trainer.should_stop = True  # which makes Lightning validate the final weights
            return
        self._is_due |= step // self.every_n_steps > before // self.every_n_steps  # two optimisers make two steps
        # A run that goes on from here would skip this step's validation, so the save waits for it.
        interval = trainer.val_check_batch if trainer.enable_validation else None
        if not interval or (trainer.fit_loop.total_batch_idx + 1) % interval:
            self._save_if_due(trainer, module)

    def _save_if_due(self, trainer: Trainer, module: LightningModule) -> None:
        told = self._signal
        if trainer.world_size > 1:
            told = int(trainer.strategy.all_gather(torch.tensor([told], device=module.device)).max())
        if told or self._is_due:
            self._is_due = False
            self._save(trainer, "last.ckpt")
        if told:
            self._obey(told, trainer.global_step)

    def _obey(self, number: int, step: int) -> None:
        self._signal, handler = 0, self._handlers.get(number)
        if number == signal.SIGINT or not callable(handler):
            raise Stopped(128 + number)
        log.info(f"Saved step {step}.")
        handler(number, None)  # a launcher's own, which may requeue the job

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn != "fit" or (trainer.sanity_checking and not self.counts_start):
            return
        self._keep_if_best(trainer)
        if not trainer.should_stop and self._has_stepped:
            self._save_if_due(trainer, module)

    def _keep_if_best(self, trainer: Trainer) -> None:
        logged = {key: float(value) for key, value in trainer.callback_metrics.items()}
        self.monitor = self.monitor or next((key for key in (_PSNR, "val/loss") if key in logged), None)
        if self.monitor is None:  # a user's own module that logs neither keeps its last weights
            return
        if self.monitor not in logged and not trainer.sanity_checking:
            raise InputError(f"monitor={self.monitor} is not logged. {suggest(self.monitor, logged)}")
        if _PSNR in logged and math.isfinite(logged[_PSNR]):
            self.curves["val_psnr_db"].append([trainer.global_step, logged[_PSNR]])
        score = logged.get(self.monitor, math.nan)
        is_better = self.best is None or (score > self.best if self.mode == "max" else score < self.best)
        if math.isfinite(score) and is_better and all(logged[key] >= low for key, low in self.floors.items()):
            self.best, self.best_psnr_db = score, logged.get(_PSNR)
            if not trainer.sanity_checking:
                self._save(trainer, "best.ckpt")
            elif self.monitor == _PSNR or "val/simulated_psnr_db" in logged:
                floors = {key: logged.get(key, math.nan) - drop for key, drop in _ALLOWED_DROP.items()}
                self.floors = {key: low for key, low in floors.items() if math.isfinite(low)}

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._save(trainer, "last.ckpt", *(["best.ckpt"] if self.best is None else []))

    def _save(self, trainer: Trainer, *names: str) -> None:
        if not all(parameter.isfinite().all() for parameter in trainer.lightning_module.parameters()):
            raise InputError(
                f"The weights turned NaN at step {trainer.global_step}, so training stopped. The last good checkpoint "
                "is kept. Lower optimizer.lr, or set trainer.gradient_clip_val."
            )
        for name in names:
            trainer.save_checkpoint(self.folder / name, weights_only=False)
