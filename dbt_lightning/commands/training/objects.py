"""The parts of a job that Python gave ready made, and how its config describes them."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from torch import Tensor
from torch.optim import Optimizer

from dbt_lightning import config
from dbt_lightning.config import Keys, Node
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Scanner
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.names import name_of
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Detector, Scan
from dbt_lightning.xray import XRay

if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningDataModule, LightningModule
    from pytorch_lightning.loggers import Logger

log = logging.getLogger(__name__)

_CODE = ("model", "module", "data", "optimizer", "loss", "projector", "callbacks", "logger")  # the rest are values


@dataclass(frozen=True)
class Objects:
    model: Reconstructor | None = None
    module: "LightningModule | None" = None
    data: "LightningDataModule | None" = None
    optimizer: Callable[..., Optimizer] | None = None
    loss: Callable[..., Tensor] | Keys | None = None
    projector: Callable[[Geometry], Projector] | None = None
    callbacks: "Sequence[Callback]" = ()
    logger: "Sequence[Logger]" = ()
    geometry: Geometry | Scanner | None = None
    detector: Detector | None = None
    xray: XRay | None = None
    like: Scan | None = None
    """The scan that decides the last three. Its geometry is still to be binned."""

    @property
    def code(self) -> list[str]:
        """The names of those that no config can make again."""
        return [name for name in _CODE if getattr(self, name) not in (None, (), [])]

    @cached_property
    def nodes(self) -> Node:
        """The top-level keys of the config that these objects decide, with values that describe them."""
        nodes: Node = {"objects": self.code} if self.code else {}
        if self.model is not None or self.module is not None:
            name = getattr(self.module, "model_name", None) or name_of(self.model or self.module)  # type: ignore[arg-type]
            nodes["model"] = {**getattr(self.model, "settings", {}), "name": name}
        if self.loss is not None:
            nodes["loss"] = {"name": "custom"}
        if self.module is not None:
            nodes |= {
                "module": None,
                "projector": None,
                "loss": {"name": "the module's"},
                "optimizer": {"name": "the module's"},
            }
        if self.logger:
            nodes["logger"] = {"name": "none"}
        if self.data is not None:
            nodes |= {"data": {"name": type(self.data).__name__}, "geometry": None, "detector": {}, "xray": {}}
            nodes["photons"] = [level for level in getattr(self.data, "levels", ()) if level] or None
        source = self if self.data is None else self.data
        for group in ("geometry", "detector", "xray"):
            value = getattr(source, group, None)
            if isinstance(value, Scanner | Detector | XRay):
                nodes[group] = {"name": "custom"} | asdict(value)
            elif isinstance(value, Geometry):
                scanner = replace(Scanner.listing(value), views=value.views)
                nodes |= {"geometry": asdict(scanner), "already_binned": value.binning}
        return json.loads(json.dumps(nodes, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)))

    def check(self, keys: set[str]) -> None:
        """Refuse what an object would leave without effect."""
        given = keys | {name for name in ("geometry", "detector", "xray") if self.data and getattr(self, name)}
        for key in sorted(given | ({"optimizer", "loss", "projector"} & set(self.code) if self.module else set())):
            if key.split(".")[0] in self.nodes and not (self.like and key == "geometry.binning"):
                raise InputError(f"{key} has no effect beside an object that already decides it. Set it on the object.")

    def check_resumed(self, values: Node, folder: Path) -> None:
        """A run goes on with the same kinds of object that it began with."""
        began = set(values.get("objects", ()))
        extra = {*self.code, *(name for name in ("geometry", "detector", "xray") if getattr(self, name))} - began
        if changed := extra - {"callbacks", "logger"}:
            raise InputError(f"A run goes on with its own {min(changed)}. For a new run from its weights, use init=.")
        missing = began - set(self.code)
        if values["model"]["name"] in config.choices("model") and (folder / "checkpoints/last.ckpt").exists():
            missing.discard("model")  # its class is built in, and the checkpoint has the rest
        if needed := sorted(missing - {"callbacks", "logger"}):
            raise InputError(
                f"{folder} was started from Python with objects of your own: {', '.join(needed)}. "
                "Give them again, to dbt_lightning.Run(folder).resume(...)."
            )
        if missing:
            log.warning(f"{folder} goes on without the {' and '.join(sorted(missing))} that Python gave it.")
