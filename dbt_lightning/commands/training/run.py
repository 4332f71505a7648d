"""`train`, and the `Run` that it returns."""

import json
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from dbt_lightning import config
from dbt_lightning.analysis.report import html_table
from dbt_lightning.analysis.report.page import tag
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.config.overrides import grouped_overrides
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.checkpoint import checkpoint_files
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.xray import XRay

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
        self._objects: dict[str, Any] = {}
        self.model_class: type[Reconstructor] | None = None
        """The model's class, if `train` was given the model as an object."""

    @property
    def config(self) -> dict[str, Any]:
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

    def resume(self, **changes: Any) -> "Run":
        """Go on training. `changes` are arguments of `train`, such as a higher `max_steps`.

        A run that was opened from its folder must be given again any objects of your own that it began with.
        """
        keys: dict[str, Any] = {"config_dir": self.config_dir} | self._objects | changes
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


def train(
    model: Any = None,
    geometry: Any = None,
    *,
    data: Any = None,
    out: str | Path | None = None,
    max_steps: int | None = None,
    callbacks: Any = None,
    config_dir: str | Path | None = None,
    **keys: Any,
) -> Run:
    """Train a model, compare it with the baselines on unseen cases, and write a run folder, as `dbt train` does.

    Args:
        model: a config's name, a `Reconstructor`, or a LightningModule. An object is trained in place, and its
            reconstructor is left with the best weights.
        geometry: a config's name, a YAML file, a `Geometry` or a `Scanner`. A DataModule may stand here too.
        data: a config's name, or a DataModule.
        out: the run folder. By default it is a new one in runs/.
        max_steps: short for `trainer={"max_steps": ...}`.
        callbacks: a list of Lightning's callbacks and of configs' names, such as "early_stopping".
        config_dir: a folder of your own configs.
        **keys: any other key of `dbt train`, such as `experiment`, `init`, `resume`, `seed` or `baselines`. A group
            takes a name, or a mapping of its keys with an optional "name": `loss="l1"`, `trainer={"devices": 1}`,
            `xray={"name": "w_al", "kvp": 30}`. `logger` also takes Lightning's loggers, `optimizer` a class or a
            function that is called as `(parameters, lr=...)`, `xray` and `detector` their objects, and `like` a `Scan`.
            `loss` takes a function or a module, and `projector` your own subclass of `Projector`.
    """
    from pytorch_lightning import LightningDataModule

    from dbt_lightning.commands.training.job import Job
    from dbt_lightning.training.saving import Stopped

    if isinstance(geometry, LightningDataModule) and data is None:
        geometry, data = None, geometry
    named = {"model": model, "geometry": geometry, "data": data, "out": out, "trainer.max_steps": max_steps}
    values = {key: value for key, value in (named | {"callbacks": callbacks}).items() if value is not None} | keys
    given = dict(values)
    objects = _take_objects(values)
    try:
        with _own_random_state():
            job = Job(plan.make(grouped_overrides(values), config_dir, objects))
            job.run()
    except Stopped as stop:
        raise KeyboardInterrupt if stop.code == 128 + signal.SIGINT else stop from None
    run = Run(job.folder.path, config_dir)
    run.model_class = type(objects.model) if objects.model is not None else None
    run._objects = {key: given[key] for key in ("model" if k == "module" else k for k in objects.code)}
    return run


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


def _take_objects(values: dict[str, Any]) -> Objects:
    """Move the ready objects out of `values`, which is left with what a config can hold."""
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
    from pytorch_lightning.loggers import Logger

    found: dict[str, Any] = {}
    kinds: dict[str, Any] = {"data": LightningDataModule, "geometry": Geometry | Scanner, "model": Reconstructor}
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
    if values.get("logger") is False:
        values["logger"] = "none"
    for key, kind in (("callbacks", Callback), ("logger", Logger)):
        items = values.get(key, ())
        items = items if isinstance(items, list | tuple) else [items]
        found[key] = [item for item in items if isinstance(item, kind)]
        rest = [item for item in items if not isinstance(item, kind)]
        values.pop(key, None)
        values |= {key: rest[0] if len(rest) == 1 else rest} if rest else {}
    return Objects(**found)
