"""Building a job's model, data, LightningModule, callbacks and loggers from its config."""

import inspect
import logging
from pathlib import Path

import torch
from pytorch_lightning import Callback, LightningDataModule, LightningModule
from pytorch_lightning.loggers import Logger

from dbt_lightning import config
from dbt_lightning.commands.training.plan import Plan
from dbt_lightning.commands.training.settings import Tracking, Training
from dbt_lightning.config import Keys, Node, methods, settings_in, targets
from dbt_lightning.errors import InputError
from dbt_lightning.models import Reconstructor
from dbt_lightning.training import ReconstructionModule, ScanFolder
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.losses import TERMS
from dbt_lightning.training.optimization import Optimization
from dbt_lightning.training.self_supervision import SPLITS

log = logging.getLogger(__name__)

_NULL_MEANS_NONE = ("band_rows", "patch")
_SCHEDULE = ("lr", "schedule", "decay", "decay_steps", "warmup_steps", "ramp_steps")  # ours, whatever the class
_OF_SIMULATION = ("photons", "detector", "data.recipe", "data.tissues", "data.specks_per_cm3", "data.phantoms")


def model(job: Training, plan: Plan) -> Reconstructor | None:
    """None for a LightningModule that holds no reconstructor."""
    name, made = job.model["name"], plan.objects.model
    if made is None and plan.objects.module is not None:
        return None
    if made is None:
        made = config.build(methods.model_class(name, plan.config_dir), settings_in(job.model), "model")
    if not isinstance(made, Reconstructor):
        raise InputError(f"The class of model {name} must be a subclass of dbt_lightning.models.Reconstructor.")
    if not made.is_learned:
        raise InputError(f"{name} has nothing to train. Use it in `dbt reconstruct` or `dbt evaluate`.")
    return made


def data(job: Training, plan: Plan, model: Reconstructor | None) -> LightningDataModule:
    made = plan.objects.data
    if made is None:
        kind = methods.class_in(config.named_config("data", job.data["name"], plan.config_dir), "data")
        settings = {k: v for k, v in settings_in(job.data).items() if v is not None or k in _NULL_MEANS_NONE}
        if "data.reuse" not in plan.changes and not _accepts(kind, "reuse"):
            settings.pop("reuse", None)  # it was only a hint, which a user's own class need not take
        geometry, xray = job.built_geometry(), config.xray(job.xray)
        ready = {"geometry": geometry, "detector": config.detector(job.detector), "photons": job.photons}
        if issubclass(kind, ScanFolder):
            ready["binning"] = geometry.binning
            if kind is ScanFolder and any(job.loss.get(name) for name in SPLITS):
                settings.setdefault("simulated_share", "auto" if job.init else 0.0)
                ready["coarse"] = bool(model and model.needs_whole_breast and not model.trains_on_patches)
        elif model is not None:
            model.check(geometry)
        if not xray.is_ideal:
            if not _accepts(kind, "xray"):
                raise InputError(f"{kind.__name__} takes no xray. Give it that argument, or use xray=ideal.")
            ready["xray"] = xray
        made = config.build(kind, settings, "data", seed=job.seed, **ready)
    if model is not None and isinstance(made, ScanData):
        model.check(made.geometry)
    return made


def _accepts(kind: type, name: str) -> bool:
    return any(
        each.name == name or each.kind is each.VAR_KEYWORD for each in inspect.signature(kind).parameters.values()
    )


def module(job: Training, plan: Plan, model: Reconstructor | None) -> LightningModule:
    if plan.objects.module is not None:
        return plan.objects.module
    assert model is not None
    offered = {"loss": _loss(job.loss, plan), "optimizer": _optimizer(job.optimizer, plan), "name": job.model["name"]}
    if projector := plan.objects.projector or job.projector:
        offered["projector"] = targets.projector_class(projector)
    if not job.module:
        return ReconstructionModule(model, **offered)
    make = targets.factory(job.module, "module", LightningModule)
    if not targets.takes(make, "model"):
        raise InputError(f"{job.module['_target_']} needs an argument `model`, in which it is given the model.")
    for key in sorted({*plan.changes, *plan.objects.code}):
        if (group := key.split(".")[0]) in ("loss", "optimizer", "projector") and not targets.takes(make, group):
            raise InputError(f"{key} has no effect, since {job.module['_target_']} has no argument `{group}`.")
    return targets.instantiate(make, "module", LightningModule, model=model, **offered)


def _loss(node: Node, plan: Plan) -> object:
    """A config names one loss by `_target_`, or a sum in which each term is a weight, or a `_target_` with a weight."""

    def term(given: object, where: str) -> object:
        if not isinstance(given, dict):
            return given
        make = targets.factory({key: value for key, value in given.items() if key != "weight"}, where, object)
        is_class = inspect.isclass(make.func)
        return given.get("weight", 1.0), targets.instantiate(make, where, object) if is_class else make

    if plan.objects.loss is not None:
        return plan.objects.loss
    if "_target_" not in node:
        return {name: term(value, f"loss.{name}") for name, value in settings_in(node).items()}
    own = {key: value for key, value in node.items() if key not in ("name", *TERMS)}
    return {key: node[key] for key in TERMS if key in node} | {str(node["_target_"]).split(".")[-1]: term(own, "loss")}


def _optimizer(node: Keys, plan: Plan) -> dict[str, object]:
    settings, make = settings_in(node), plan.objects.optimizer
    if make or "_target_" in node:
        own = {key: settings.pop(key) for key in list(settings) if key not in _SCHEDULE}
        make = make or targets.factory(own | {"_target_": node["_target_"]}, "optimizer", torch.optim.Optimizer)
        try:
            make([torch.zeros(1, 1, requires_grad=True)], lr=1e-3)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot make the optimizer: {error}") from None
    return config.typed(Optimization, settings, "optimizer") | ({"algorithm": make} if make else {})


def callbacks(job: Training, plan: Plan) -> list[Callback]:
    """A config holds one callback, or several by name. A null one is left out."""
    nodes = {"": job.callbacks} if "_target_" in job.callbacks else {f".{k}": v for k, v in job.callbacks.items()}
    made = [targets.instantiate(node, f"callbacks{key}", Callback) for key, node in nodes.items() if node is not None]
    return [*made, *plan.objects.callbacks]


def loggers(job: Training, plan: Plan, folder: Path) -> list[Logger]:
    """All but our W&B logger, which needs the run's id."""
    if plan.objects.logger or "_target_" not in job.logger:
        return list(plan.objects.logger)
    return [targets.instantiate(job.logger, "logger", Logger, save_dir=str(folder))]


def tracking(job: Training, plan: Plan) -> Tracking:
    if plan.objects.logger or "_target_" in job.logger:
        return Tracking()
    if job.logger.get("name") == "none" and (keys := settings_in(job.logger)):
        raise InputError(f"logger.{min(keys)} has no effect with logger=none.")
    return config.build(Tracking, job.logger, "logger")


def warn_of_idle_keys(job: Training, plan: Plan, model: Reconstructor | None, data: LightningDataModule) -> None:
    """These keys matter to some jobs only. A sweep may give them to all, so they are not refused."""
    slicewise, stepped = getattr(model, "trains_on_patches", False), job.optimizer.get("schedule") == "step"
    simulated = [
        *_OF_SIMULATION,
        *(k for k in plan.changes if k.split(".")[0] == "geometry" and k != "geometry.binning"),
    ]
    is_whole = isinstance(data, ScanData) and not data.sampler.band_rows
    for idle, keys, reason in (
        (isinstance(data, ScanFolder), simulated, "the scans are used as they are"),
        (not slicewise, ["data.patch", "data.tissue_patches"], "only slice-wise models train on patches"),
        (job.data.get("band_rows") and is_whole, ["data.band_rows"], "scans are taken whole"),
        (not job.data.get("folds"), ["data.fold"], "data.folds is not set"),
        (
            isinstance(data, ScanData) and not data.source.cache,
            ["data.cache_dir", "data.cache_gb"],
            "data.cache is off",
        ),
        (not stepped, ["optimizer.decay", "optimizer.decay_steps"], "optimizer.schedule is not step"),
    ):
        for key in sorted(plan.changes):
            if idle and (key in keys or key.rpartition(".")[0] == "detector" in keys):
                log.warning(f"{key} has no effect here: {reason}.")
