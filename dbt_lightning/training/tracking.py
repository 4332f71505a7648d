"""Logging to W&B, in a way that never prompts, stays off the network unless logged in, and never ends a run."""

import logging
import os
import shlex
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger
from pytorch_lightning.utilities import rank_zero_only
from torch.nn.utils import get_total_norm
from torch.optim import Optimizer

from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.training import wandb_client
from dbt_lightning.training.data.batches import Batch
from dbt_lightning.training.module import ReconstructionModule
from dbt_lightning.training.wandb_client import has_login as _logged_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from wandb import Run, Settings

log = logging.getLogger(__name__)

Mode = Literal["online", "offline", "disabled", "shared"]

_OPT_OUTS = ("offline", "disabled")


def _mode_of(settings: "Settings") -> Mode:
    return "offline" if settings.mode == "dryrun" else "online" if settings.mode == "run" else settings.mode


class Tracker(Logger):
    """One W&B run. With the same `run_id`, a resumed job goes on in the same run."""

    def __init__(
        self, folder: Path, run_id: str, run_name: str, group: str | None, config: Mapping[str, object], *,
        project: str | None = None, entity: str | None = None, offline: bool = False, tags: list[str] | None = None,
        job_type: str = "train",
    ) -> None:  # fmt: skip
        super().__init__()
        self.folder, self.run_id, self._is_borrowed = folder, run_id, False
        self.run: Run | None = None
        self._run_name, self._group, self._config = run_name, group, dict(config)
        self._project, self._entity, self._tags, self._job_type = project, entity, tags, job_type
        self.mode: Mode = "disabled"
        try:
            chosen = _mode_of(wandb_client.settings())
            self.mode = chosen if chosen in _OPT_OUTS or (not offline and _logged_in()) else "offline"
        except Exception as error:
            log.warning(f"W&B cannot read its settings ({' '.join(str(error).split())}). Training goes on without it.")

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> str:
        return self.run_id

    @rank_zero_only
    def start(self) -> None:
        modes: list[Mode] = [self.mode, "offline"]
        for mode in dict.fromkeys(modes) if self.mode != "disabled" else ():
            self.mode = mode
            try:
                self.run = self._open()
                return
            except Exception as error:
                log.warning(f"W&B could not start {mode} ({type(error).__name__}: {error}). Training goes on.")

    def _open(self) -> "Run":
        import wandb

        own = wandb_client.settings()
        if self.mode == "online" and "WANDB_MODE" not in os.environ:
            self.mode = _mode_of(wandb.setup().settings)  # a script may have opted out in its own `wandb.setup`
        if wandb.run and wandb.run.id == self.run_id:  # a function under `wandb.agent` opens it for its config
            run, self._is_borrowed = wandb.run, True
            run.config.setdefaults(self._config)
        else:
            run = wandb.init(
                dir=self.folder.absolute(),
                id=self.run_id,
                name=own.run_name or self._run_name,
                project=self._project or own.project or "dbt-lightning",
                entity=self._entity,
                group=self._group,
                job_type=self._job_type,
                tags=self._tags,
                config=self._config,
                mode=self.mode,
                resume="allow" if self.mode == "online" else None,
                reinit="create_new",
                # The console and the command line can name a user's files, so neither is recorded.
                settings=wandb.Settings(
                    silent=True, console="off", x_disable_meta=True, disable_git=True, init_timeout=30
                ),
            )
        # W&B drops rows whose own step goes back, as it would after a resume. So ours is logged as a value.
        run.define_metric("*", step_metric="step")
        if self.mode == "online":
            log.info(f"W&B run: {run.url}")
        elif self.mode == "offline":
            log.info(f"W&B is offline. To upload this run: wandb sync {shlex.quote(str(Path(run.dir).parent))}")
        return run

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning(f"W&B failed ({type(error).__name__}: {error}). Training goes on without it.")
            run, self.run = self.run, None
            with suppress(Exception):
                if run and not self._is_borrowed:
                    run.finish(exit_code=1)

    def log_hyperparams(self, params: object, *_: object, **__: object) -> None:
        """The resolved config went in at the start."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.log({**{key: value for key, value in metrics.items() if key != "epoch"}, "step": step})

    def log_figure(self, key: str, figure: "Figure", step: int) -> None:
        if self.run is not None:
            with self._guarded():
                import wandb

                self.run.log({key: wandb.Image(figure), "step": step})

    def summarise(self, values: Mapping[str, object]) -> None:
        if self.run is not None:
            with self._guarded():
                self.run.summary.update(dict(values))

    def log_test(self, comparison: Comparison, name: str, picture: Path | None) -> None:
        """Every method's means as scalars, and tables of them, of the cases and of the lesions."""
        means, roles = comparison.means(), {name: "test", f"{name}_before": "parent"}
        for method, values in means.items():
            self.summarise({f"{roles.get(method, f'baseline/{method}')}/{key}": value for key, value in values.items()})
        if self.run is None:
            return
        with self._guarded():
            import wandb

            def table(rows: Sequence[Mapping[str, object]]) -> wandb.Table:
                columns = [key for key in rows[0] if key != "subject"]  # a subject has the name of a user's folder
                return wandb.Table(list(columns), [[row[key] for key in columns] for row in rows])

            methods: list[dict[str, object]] = [{"method": method, **values} for method, values in means.items()]
            sheets = {"comparison": methods, "cases": comparison.case_rows(), "lesions": comparison.lesion_rows()}
            image = {"test/slices": wandb.Image(str(picture))} if picture else {}
            self.run.log({key: table(rows) for key, rows in sheets.items() if rows} | image)

    def log_checkpoint(self, best: Path, score: float | None) -> None:
        self.summarise({"val/best_psnr_db": score})
        if self.run is None:
            return
        with self._guarded():
            import wandb

            artifact = wandb.Artifact(f"model-{self.run_id}", type="model", metadata={"val_psnr_db": score})
            artifact.add_file(str(best), name="best.ckpt")
            self.run.log_artifact(artifact, aliases=["best"])
            if self.mode == "online":
                log.info(f"The best checkpoint is wandb:{self.run.entity}/{self.run.project}/model-{self.run_id}:best")

    def finish(self, failed: bool) -> None:
        """End the run, so that the next job of a sweep gets its own.

        Lightning's `finalize` comes too early for that.
        """
        if self.run is not None and not self._is_borrowed:
            with self._guarded():
                self.run.finish(exit_code=int(failed))
        self.run = None


class Monitor(Callback):
    """Logs throughput, the share of time that waits for data, the learning rate, the gradient's norm and any slices."""

    def __init__(self, images: bool) -> None:
        self.images = images
        self._ended = self._began = self._waited = self._worked = 0.0
        self._samples = 0

    def on_train_start(self, *_: object) -> None:
        self._ended = time.perf_counter()

    def on_train_batch_start(self, *_: object) -> None:
        self._began = time.perf_counter()

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, optimizer: Optimizer) -> None:
        """The norm is that before any clipping."""
        if optimizer is trainer.optimizers[0]:
            parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
            gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
            module.log("train/gradient_norm", get_total_norm(gradients), batch_size=1)

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: object, batch: object, index: int
    ) -> None:
        now = time.perf_counter()
        self._waited, self._worked = self._waited + self._began - self._ended, self._worked + now - self._began
        self._samples += batch.size * trainer.world_size if isinstance(batch, Batch) else 0
        self._ended = now
        if self._samples:
            module.log("speed/samples_per_s", self._samples / (self._waited + self._worked), batch_size=1)
        module.log("speed/data_wait_share", self._waited / (self._waited + self._worked), batch_size=1)
        module.log("train/lr", trainer.optimizers[0].param_groups[0]["lr"], batch_size=1)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        logger = trainer.logger
        shows = isinstance(logger, TensorBoardLogger) or (isinstance(logger, Tracker) and logger.run is not None)
        if self.images and shows and isinstance(module, ReconstructionModule) and module.example:
            scan, volume = module.example
            label = {} if scan.label is None else {"label": scan.label}
            figure = slices_figure(label | {module.model_name: volume}, scan.geometry.grid, with_error=bool(label))
            show = logger.log_figure if isinstance(logger, Tracker) else logger.experiment.add_figure  # type: ignore[union-attr]
            show("val/slices", figure, trainer.global_step)
        self._ended = time.perf_counter()
