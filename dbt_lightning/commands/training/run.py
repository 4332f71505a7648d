"""`train`, and the `Run` that it returns."""

import json
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import torch

from dbt_lightning import config
from dbt_lightning.analysis.report import html_table
from dbt_lightning.analysis.report.page import tag
from dbt_lightning.commands.declaration import command, declaration_of
from dbt_lightning.commands.read_scan import read_scan
from dbt_lightning.commands.settings import (
    Choice,
    DetectorLike,
    GeometryLike,
    PathOrName,
    ProjectorLike,
    ScanLike,
    XRayLike,
)
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.agent import python_values
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.settings import Changes, DataPaths, Settings, Tracking, changes_of
from dbt_lightning.config import Keys, Node
from dbt_lightning.config.words import split
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.checkpoint import checkpoint_files
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.xray import XRay

if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule
    from pytorch_lightning.loggers import Logger
else:  # the annotations are read for the command line, which does not wait for Lightning to find a mistake
    Callback = LightningDataModule = Logger = object

Group = str | Keys | Choice

_SHOWN = ("psnr_db", "interior_psnr_db", "ssim")


class Run(PathLike[str]):
    """A run folder. It serves wherever a checkpoint or a path is taken, and stands for its best checkpoint.

    Args:
        path: the folder.
        config_dir: the folder of your own configs, if the run uses any.
    """

    def __init__(self, path: str | PathLike[str], config_dir: str | Path | None = None) -> None:
        self.path, self.config_dir = Path(path).absolute(), config.config_folder(config_dir)
        self._folder = RunFolder(self.path)
        self._folder.read_config()  # which refuses what is no run
        self._objects: dict[str, object] = {}
        self.model_class: type[Reconstructor] | None = None
        """The model's class, if `train` was given the model as an object."""

    @property
    def config(self) -> Node:
        """The resolved config, as in config.yaml."""
        return self._folder.read_config()

    @property
    def status(self) -> str:
        """`finished`, `interrupted`, `failed` or `running`, which a killed run stays."""
        return self._folder.state().get("status", "running")

    @property
    def metrics(self) -> dict[str, dict[str, float | None]]:
        """Each method's means over the test cases, as in metrics.json."""
        return json.loads(self._result("metrics.json").read_bytes())

    @property
    def report(self) -> Path:
        """The page that compares the model with the baselines."""
        return self._result("report.html")

    @property
    def checkpoint(self) -> Path:
        """The best checkpoint, or before any validation, the last."""
        return checkpoint_files(self.path)[0]

    def resume(self, **changes: object) -> "Run":
        """Go on training. `changes` are arguments of `train`, such as a higher `max_steps`.

        A run that was opened from its folder must be given again any objects of your own that it began with.
        """
        keys: Node = {"config_dir": self.config_dir} | self._objects | changes
        return train(resume=self.path, **keys)

    def _result(self, name: str) -> Path:
        if self.status != "finished" or not (self.path / name).is_file():
            raise InputError(f"{self.path} has no {name} of its weights yet: it is {self.status}. Resume it.")
        return self.path / name

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        state, finished = self._folder.state(), self.status == "finished"
        words = [self.config["model"]["name"], self.status, state.get("steps") and f"{state['steps']} steps"]
        metrics = self.metrics if finished else {}
        rows = [{"method": name} | {key: means.get(key) for key in _SHOWN} for name, means in metrics.items()]
        heading = tag("p", tag("b", self.path.name), f": {', '.join(filter(None, [*words, state.get('error')]))}")
        return tag("div", heading, html_table(rows) if rows else "")


@command(Settings, read_scan)
def train(
    model: Group | torch.nn.Module | None = None,
    geometry: GeometryLike | LightningDataModule | None = None,
    *,
    experiment: str | Choice | None = None,
    data: Annotated[Keys, DataPaths] | Group | LightningDataModule | None = None,
    xray: XRayLike | None = None,
    detector: DetectorLike | None = None,
    loss: Group | list[str] | Callable[..., torch.Tensor] | None = None,
    optimizer: Group | Callable[..., torch.optim.Optimizer] | None = None,
    trainer: Group | None = None,
    max_steps: int | None = None,
    logger: Annotated[Keys, Tracking] | Group | Logger | Sequence[Logger] | bool | None = True,
    callbacks: Group | Callback | Sequence[str | Callback] | None = None,
    module: Group | None = None,
    projector: ProjectorLike | None = None,
    like: ScanLike | None = None,
    resume: PathOrName | None = None,
    out: PathOrName | None = None,
    config_dir: config.Folder = None,
    **keys: object,
) -> Run:
    """Train a model, compare it with the baselines on unseen cases, and write a run folder.

    With no `experiment`, the geometry, the data, the loss and the length are those that suit the model and a laptop.
    `dbt train --cfg job` prints them all. `-m` sweeps, and then takes `launcher=joblib|slurm` and `search=optuna`.

    A group takes a config's name, its own keys, or both. In Python that is a mapping with an optional "name":
    `loss="l1"`, `trainer={"devices": 1}`, `xray={"name": "w_al", "kvp": 30}`.

    Args:
        model: A learned model's name, by default dir_dbtnet. In Python, also a `Reconstructor` or a LightningModule,
            which is trained in place and left with the best weights.
        geometry: A config's name, a YAML file, a `Geometry` or a `Scanner`. A DataModule may stand here too.
        experiment: A whole set of settings, such as dir_dbtnet_paper, which has that paper's at full size.
        data: A config's name, or a DataModule. conf/data/auto.yaml lists the keys that they share.
        xray: The tube to simulate, by default the ideal one.
        detector: The detector to simulate, by default the ideal one.
        loss: A name, or terms by their weights, as in loss.ssim=0.1. Your own is loss._target_=CLASS or, in Python, a
            function or a module.
        optimizer: By default soap. It has keys such as optimizer.lr and optimizer.schedule. Your own is
            optimizer._target_=CLASS or, in Python, whatever can be called as `(parameters, lr=...)`.
        trainer: Lightning's own keys, such as trainer.devices, trainer.precision and trainer.limit_val_batches.
        max_steps: Short for trainer.max_steps.
        logger: True is wandb, which is offline unless you are logged in. Any of Lightning's loggers may be given, as
            logger._target_=CLASS or as an object.
        callbacks: Configs' names and Lightning's callbacks. On the command line, write callbacks.NAME._target_=CLASS.
        module: The config of a LightningModule of your own.
        projector: Your own subclass of `Projector`. On the command line, write projector._target_=CLASS.
        like: A scan whose scanner, tube, detector and dose are to be simulated. The keys of `read_scan` read it.
        resume: A run to go on with, with its own config. "auto" starts the run in `out` or goes on with it.
        out: The run folder. By default it is a new one in runs/.
        config_dir: A folder of your own configs.
        keys: The other keys of `dbt train --help`, such as `init`, `photons`, `seed` and `baselines`.

    Examples:
        ```sh
        dbt train                                          # the quickstart
        dbt train model=dbtor trainer.max_steps=3000 out=runs/dbtor
        dbt train experiment=dir_dbtnet_paper
        dbt train -m model=dir_dbtnet,unet loss=mse,l1 out=runs/sweep
        dbt train init=pretrained:dir_dbtnet geometry=hologic_dimensions out=runs/tuned
        dbt train init=pretrained:universal2 like=my_scan.dcm out=runs/mine
        dbt train resume=runs/dbtor
        dbt train model=dbtor out=runs/dbtor resume=auto   # for jobs that get requeued
        ```
    """
    named = dict(locals())
    del named["keys"], named["config_dir"]
    import pytorch_lightning

    from dbt_lightning.commands.training.job import Job
    from dbt_lightning.training.saving import Stopped

    if isinstance(geometry, pytorch_lightning.LightningDataModule) and data is None:
        named |= {"geometry": None, "data": geometry}
    given = {key: value for key, value in named.items() if value is not None} | keys | {"logger": logger}
    objects = _take_objects(values := dict(given))
    for key in (changes := changes_of(values)):
        declaration_of(train).kind_of(key)
    try:
        with _own_random_state():
            job = Job(plan.make(changes, config_dir, objects))
            job.run()
    except Stopped as stop:
        raise KeyboardInterrupt if stop.code == 128 + signal.SIGINT else stop from None
    run = Run(job.folder.path, config_dir)
    run.model_class = type(objects.model) if objects.model is not None else None
    run._objects = {key: given[key] for key in ("model" if k == "module" else k for k in objects.code)}
    return run


def changes_in(words: Sequence[str], config_dir: config.Folder = None) -> Changes:
    """What the `key=value` words of `dbt train` change."""
    declared, of_agent, changes = declaration_of(train), python_values(words), Changes()
    for word in words:
        key, text = config.key_of(word), word.partition("=")[2]
        if word in of_agent:
            declared.kind_of(key)
        elif len(split(text) or ()) > 1 and not word.startswith("+") and not declared.kind_of(key).is_text:
            raise InputError(f"'{word}' has several values. Add -m to sweep over them, or write a list in [brackets].")
        changes |= changes_of({key: of_agent[word]} if word in of_agent else declared.values_in([word], config_dir))
    return changes


@contextmanager
def _own_random_state() -> Iterator[None]:
    """A run seeds every generator, and leaves its seed in the environment. The caller gets both back as they were."""
    from pytorch_lightning.utilities.seed import isolate_rng

    before = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:
        with isolate_rng(include_cuda=torch.cuda.is_initialized()):
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _take_objects(values: Node) -> Objects:
    """Move the ready objects out of `values`, which is left with what a config can hold."""
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
    from pytorch_lightning.loggers import Logger

    found: Node = {}
    kinds: Node = {"data": LightningDataModule, "geometry": Geometry | Scanner, "model": Reconstructor}
    for key, kind in (kinds | {"detector": Detector, "xray": XRay, "like": Scan}).items():
        if isinstance(values.get(key), kind):
            found[key] = values.pop(key)
    if isinstance(values.get("model"), LightningModule):
        found["module"] = values.pop("model")
        held = getattr(found["module"], "model", None)
        found["model"] = held if isinstance(held, Reconstructor) else None
    if callable(values.get("optimizer")):
        found["optimizer"] = values.pop("optimizer")
    loss = values.get("loss")
    terms = [term[-1] if isinstance(term, tuple) else term for term in loss.values()] if isinstance(loss, dict) else []
    if any(map(callable, [loss, *terms])):
        found["loss"] = values.pop("loss")
    if not isinstance(values.get("projector", {}), dict):
        found["projector"] = values.pop("projector")
    for key, kind in (("callbacks", Callback), ("logger", Logger)):
        items = values.get(key, ())
        items = items if isinstance(items, list | tuple) else [items]
        found[key] = [item for item in items if isinstance(item, kind)]
        rest = [item for item in items if not isinstance(item, kind)]
        values.pop(key, None)
        values |= {key: rest[0] if len(rest) == 1 else rest} if rest else {}
    return Objects(**found)
