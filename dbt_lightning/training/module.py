"""The LightningModule that trains any reconstructor."""

import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import IO, Any, Self, cast

import torch
from pytorch_lightning import LightningDataModule, LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from dbt_lightning import __version__
from dbt_lightning.analysis.measures.case_means import PSNR, SSIM, InteriorPSNR
from dbt_lightning.analysis.measures.metrics import interior_psnr_db, mean_of_defined
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Reconstructor, checkpoint, ranges
from dbt_lightning.models.names import name_of
from dbt_lightning.models.pipeline import Result, as_maps
from dbt_lightning.models.protocols import FitsConstants, HasOwnLoss, KeepsState, RefinesSlices
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import Batch, scans_in, stack_scans
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.precision import suit_scans
from dbt_lightning.training.losses import Loss, WeightedLoss, log_mse, masked, name_of_callable, not_stored
from dbt_lightning.training.optimization import Optimization, Optimizer, last_step
from dbt_lightning.training.self_supervision import check_model, log_mean_square

_FIRST_BATCHES = 8  # that a model may fit its constants to
_MEASURED_STEPS = 200  # whose scans give the ranges, if the DataModule does not


class ReconstructionModule(LightningModule):
    """Trains `model` on a DataModule's batches, and logs `train/loss` and `val/psnr_db` among others.

    Args:
        loss: a function or module, or a weighted sum such as `{"l1": 1, "ssim": 0.1, "mine": (0.5, function)}`.
        optimizer: the fields of `Optimization`, such as `{"lr": 1e-4}`, or its `algorithm` alone, such as
            `partial(torch.optim.SGD, lr=0.01)`.
        name: what its checkpoints call the model, which is the name of its config.
        projector: the `Projector` subclass through which the model and the loss make every projection.
    """

    def __init__(
        self,
        model: Reconstructor,
        loss: Loss | None = None,
        optimizer: Optimizer | None = None,
        name: str | None = None,
        projector: Callable[[Geometry], Projector] = Projector,
    ) -> None:
        super().__init__()
        if isinstance(projector, Projector) or not (callable(projector) or isinstance(projector, str)):
            raise InputError("projector= takes a subclass of Projector, and not an instance, since geometries vary.")
        self.projector = not_stored("projector", projector) if isinstance(projector, str) else projector
        self.model, self.model_name = model, name or name_of(model)
        self.loss, self.optimization = WeightedLoss(loss or {"mse": 1.0}), Optimization.of(optimizer)
        self.metrics = nn.ModuleDict({"psnr_db": PSNR(), "interior_psnr_db": InteriorPSNR(), "ssim": SSIM()})
        self.example: tuple[Scan, Tensor] | None = None
        """The first case of the latest validation, with its reconstruction."""
        self.seen_ranges: ranges.Ranges = {}
        self.parents_geometry: Geometry | None = None
        self._training_state: object = None
        self._loss_sums: Counter[str] = Counter()  # over the cases of one validation

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | Path | IO[bytes], *arguments: Any, **named: Any) -> Self:  # type: ignore[override]
        """As Lightning's, and also from a run folder or `pretrained:NAME`. For a model of your own, give `model=`."""
        if isinstance(checkpoint_path, str | PathLike) and "://" not in str(checkpoint_path):
            found, takes = checkpoint.Checkpoint.open(str(checkpoint_path)), inspect.signature(cls).parameters
            checkpoint_path = found.path
            if "model" in takes and "model" not in named:
                changes = {key: named.pop(key) for key in found.settings if key in named and key not in takes}
                named["model"] = found.build(**changes).train()
            if "name" in takes:
                named.setdefault("name", found.name)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **named)

    def forward(self, scan: Scan) -> Result:
        return self.model(scan, self.projector(scan.geometry))

    def outputs(self, inputs: Scan | Tensor) -> Mapping[str, Tensor]:
        """The model's volume, under "volume", and any other maps that it returns."""
        return as_maps(self(inputs) if isinstance(inputs, Scan) else cast(RefinesSlices, self.model).on_patches(inputs))

    def setup(self, stage: str) -> None:
        suit_scans(self.trainer)
        data = data_of(self)
        if geometry := getattr(data, "geometry", None):
            self.model.check(geometry)
        for name in self.loss.splits:
            check_model(name, self.model)
        if self.loss.needs_label and isinstance(data, ScanData) and (files := data.source.unlabelled):
            raise InputError(
                f"{files[0]} holds no /label, which this loss needs. Move it, or choose a loss that needs none: "
                "loss=view_split or loss=dose_split."
            )

    def on_fit_start(self) -> None:
        self.seen_ranges = self.seen_ranges if self.trainer.ckpt_path else {}
        self.parents_geometry = self.model.trained_on
        self.model.trained_on, self.model.trained_ranges = None, {}  # so validation runs on the new voxels
        data, model = data_of(self), self.model
        if isinstance(model, FitsConstants):
            batches = (data.batch(step, model) for step in range(_FIRST_BATCHES)) if isinstance(data, ScanData) else ()
            model.before_training(batch.inputs for batch in batches)

    def on_fit_end(self) -> None:
        self.model.trained_on, self.model.trained_ranges = trained_on(self)

    def _loss_terms(self, batch: Batch, maps: Mapping[str, Tensor]) -> dict[str, Tensor]:
        result, label, mask = maps.get("volume"), batch.target, batch.loss_mask
        if label is None and self.loss.needs_label:
            raise InputError("The loss needs a label, and these scans have none. Give labelled scans, or another loss.")
        scan = batch.inputs if isinstance(batch.inputs, Scan) else None
        if scan is None and self.loss.splits and not self.loss.needs_result and label is not None:
            # The sampler has made the split, and the target is the reconstruction of its held-out part.
            return {"loss": log_mean_square(self.outputs(batch.inputs)["volume"] - label)}
        if scan is None and self.loss.needs_scan:
            raise InputError("The loss needs a scan, and this DataModule gives patches. Make it give scans.")

        def slices(volume: Tensor | None) -> Tensor | None:
            if volume is None or not self.loss.built_in:
                return None
            stack = volume.movedim(-2, 1) if scan else volume  # a band is thin in y, so a scan's slices are coronal
            return stack.flatten(0, 1)[:, None] / getattr(self.model, "scale_per_mm", 0.05)

        projector = self.projector(scan.geometry) if scan and self.loss.needs_scan else None
        offered = {"result": result, "label": label, "mask": mask, "maps": maps, "scan": scan, "projector": projector}
        images = None if result is None else slices(masked(result, label, mask))
        return self.loss(images, slices(label), self.global_step, model=self.model, **offered)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        is_measured = self.global_step < _MEASURED_STEPS and not getattr(data_of(self), "ranges", None)
        if is_measured and isinstance(batch.inputs, Scan):
            self.seen_ranges = ranges.spanning([self.seen_ranges, *map(ranges.measure, batch.inputs.singles())])
        own = self.model.own_loss(batch.inputs, batch.target) if isinstance(self.model, HasOwnLoss) else None
        if own is not None and (self.loss.custom or self.loss.splits):
            raise InputError(f"{self.model_name} trains on its own_loss, so your loss would have no effect. Remove it.")
        if batch.is_rehearsal:
            terms = {"loss": self._rehearsal_loss(batch)}
        elif own is None:
            terms = self._loss_terms(batch, self.outputs(batch.inputs) if self.loss.needs_result else {})
        else:
            terms = {"loss": own}
        if not terms["loss"].isfinite():
            raise InputError(
                f"The loss is {terms['loss'].item()} at step {self.global_step + 1}, so training stopped. "
                "The last good checkpoint is kept. Lower optimizer.lr, or set trainer.gradient_clip_val."
            )
        for name, value in ({"simulated_loss": terms["loss"]} if batch.is_rehearsal else terms).items():
            self.log(f"train/{name}", value.detach(), prog_bar=name == "loss", batch_size=batch.size)
        return terms["loss"]

    def _rehearsal_loss(self, batch: Batch) -> Tensor:
        result, scan = self.outputs(batch.inputs)["volume"], batch.inputs
        assert batch.target is not None
        if isinstance(scan, Scan):
            return log_mse(result, batch.target, scan, self.projector(scan.geometry), batch.loss_mask)
        return log_mean_square(result - batch.target)

    def validation_step(self, scan: Scan | Batch | bool, index: int) -> None:
        """Score a case, or a batch of them. False stands for a case that another rank scores."""
        for case in [] if isinstance(scan, bool) else scans_in(scan):
            maps = {name: values.float() for name, values in self.outputs(case).items()}
            if case.label is not None:
                for name, metric in self.metrics.items():
                    grid = [case.geometry.grid] if name == "interior_psnr_db" else []
                    metric.update(maps["volume"], case.label, *grid)  # type: ignore[operator]
            batch = stack_scans([case], None).to(case.projections.device)
            terms = self._loss_terms(batch, {name: values[None].to(case.projections) for name, values in maps.items()})
            self._loss_sums.update({f"loss_{name}": float(value) for name, value in terms.items()})
            self._loss_sums.update(cases=1, labelled=case.label is not None)
            if index == 0:
                self.example = case.to("cpu"), maps["volume"].cpu()

    def test_step(self, scan: Scan | Batch | bool, index: int) -> None:
        self.validation_step(scan, index)

    def _log_means(self, split: str) -> None:
        """Every rank logs the same keys, also one that had no case."""
        keys = [f"loss_{name}" for name in ("loss", *self.loss.weights)]
        sums = torch.tensor([float(self._loss_sums[key]) for key in ("cases", "labelled", *keys)], device=self.device)
        cases, labelled, *losses = self.trainer.strategy.reduce(sums, reduce_op="sum")
        self._loss_sums.clear()
        for key, total in zip(["loss", *keys[1:]], losses, strict=True) if cases else ():
            self.log(f"{split}/{key}", total / cases, prog_bar=key == "loss" and not labelled)
        for name, metric in self.metrics.items():
            if labelled or not cases:  # a subclass's own validation_step may have updated the metrics
                self.log(f"{split}/{name}", metric.compute().float(), prog_bar=name == "psnr_db")  # type: ignore[operator]
            metric.reset()  # type: ignore[operator]

    def on_validation_epoch_end(self) -> None:
        if rehearsal := getattr(data_of(self), "rehearsal", None):
            cases = [
                rehearsal.case("val", index).to(self.device) for index in range(rehearsal.source.case_count("val"))
            ]
            scores = [interior_psnr_db(self.outputs(c)["volume"].float(), c.label, c.geometry.grid) for c in cases]
            self.log("val/simulated_psnr_db", mean_of_defined(scores))
        self._log_means("val")

    def on_test_epoch_end(self) -> None:
        self._log_means("test")

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trained = nn.ModuleList([self.model, self.loss])  # the critic is frozen here, and has its own optimiser
        parameters = [parameter for parameter in trained.parameters() if parameter.requires_grad]
        if not parameters:
            raise InputError(f"{self.model_name} has no weights to train. Freeze less, or choose a learned model.")
        optimizer, factor, trainer = self.optimization.build(parameters), self.optimization.factor, self.trainer
        scheduler = LambdaLR(optimizer, lambda step: factor(step, last_step(trainer)))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def on_train_start(self) -> None:
        if self._training_state is not None and isinstance(self.model, KeepsState):  # only now is it on its device
            self.model.load_training_state(self._training_state)
            self._training_state = None
        # A checkpoint holds the rate for the length that its run had then, which is 0 at the end of a cosine.
        if isinstance(scheduler := self.lr_schedulers(), LambdaLR):
            groups = scheduler.optimizer.param_groups
            for group, base, factor in zip(groups, scheduler.base_lrs, scheduler.lr_lambdas, strict=True):
                group["lr"] = base * factor(scheduler.last_epoch)

    def on_save_checkpoint(self, contents: checkpoint.Contents) -> None:
        critic = self.loss.adversary.optimizer_state() if self.loss.adversary else None
        ours = contents[checkpoint.KEY] = description(self, self.model_name) | {"critic_optimizer": critic}
        ours["training_state"] = self.model.training_state() if isinstance(self.model, KeepsState) else None
        arguments = {"loss": self.loss.description(), "optimizer": as_builtin_types(asdict(self.optimization))}
        if self.projector is not Projector:
            arguments["projector"] = ours["projector"] = name_of_callable(self.projector)
        contents["hyper_parameters"] = arguments | ours["settings"]

    def on_load_checkpoint(self, contents: checkpoint.Contents) -> None:
        checkpoint.migrate(contents)  # Lightning may have read the file itself
        ours, weights = contents.get(checkpoint.KEY, {}), contents["state_dict"]
        if self.loss.adversary and (state := ours.get("critic_optimizer")):
            self.loss.adversary.restore_optimizer(state)
        self._training_state = ours.get("training_state")
        # A shipped checkpoint has no critic, and a new loss may need none.
        critic = {key: weights.get(key, value) for key, value in self.loss.state_dict(prefix="loss.").items()}
        for key in [key for key in weights if key.startswith("loss.")]:
            del weights[key]
        weights.update(critic)
        self.model.trained_on, self.seen_ranges = checkpoint.trained_on(ours)
        self.model.trained_ranges = self.seen_ranges


def data_of(module: LightningModule) -> LightningDataModule | None:
    return module.trainer.datamodule  # type: ignore[attr-defined]


def trained_on(module: LightningModule) -> tuple[Geometry | None, ranges.Ranges]:
    """The geometry and the ranges that a module trains on. Weights that have taken no step keep their geometry."""
    data, parents = data_of(module), None if module.global_step else getattr(module, "parents_geometry", None)
    return parents or getattr(data, "geometry", None), getattr(data, "ranges", None) or getattr(
        module, "seen_ranges", {}
    )


def description(module: LightningModule, name: str) -> checkpoint.Contents:
    """Our entry in a checkpoint, for any module that keeps its reconstructor in `model`."""
    geometry, spans = trained_on(module)
    return {
        "format_version": checkpoint.FORMAT_VERSION,
        "written_by": __version__,
        "model": name,
        "settings": as_builtin_types(getattr(getattr(module, "model", None), "settings", {})),
        "geometry": geometry and geometry.to_dict(),
        "ranges": as_builtin_types(spans),
    }


def as_builtin_types(value: object) -> object:
    """Settings as the types that `torch.load(weights_only=True)` takes."""
    if isinstance(value, Mapping):
        return {key: as_builtin_types(item) for key, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [as_builtin_types(item) for item in value]
    return (
        value if value is None or type(value) in (bool, int, float, str) else getattr(value, "tolist", value.__str__)()
    )
