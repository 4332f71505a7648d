"""What a run depends on besides its config: a user's code, the parent's weights, and the files that it trains on."""

from pathlib import Path

from pytorch_lightning import LightningDataModule, LightningModule
from torch import nn

from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.config import methods
from dbt_lightning.errors import InputError
from dbt_lightning.io.digests import digest
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.module import ReconstructionModule

_SUBJECTS = "the files in data.folder"


def inputs_of(module: LightningModule, data: LightningDataModule, init: str | Path | None) -> dict[str, str]:
    """Their digests. Of a network only the code counts, since its first weights may be random."""
    found: dict[str, object] = {"the module's code": type(module), "the data's code": type(data)}
    if isinstance(module, ReconstructionModule):
        losses = (term.function for term in module.loss.custom.values())
        found["the loss's code"] = [type(each) if isinstance(each, nn.Module) else each for each in losses]
        found |= {"the model's code": type(module.model), "the projector's code": module.projector}
    if init and Path(init).exists():
        found["the weights of init="] = methods.open_checkpoint(init).weights
    if isinstance(data, ScanData) and data.source.folder:
        found[_SUBJECTS] = sorted(data.source.folder.digests)
    return {name: digest(value) for name, value in found.items()}


def require_same_inputs(folder: RunFolder, inputs: dict[str, str]) -> None:
    """Refuse to take a run for that of other inputs. New subjects may still join one that has not finished."""
    state = folder.state()
    recorded = {name: old for name, old in state.get("inputs", {}).items() if name in inputs}
    if state.get("status") != "finished":
        recorded.pop(_SUBJECTS, None)
    if changed := [name for name, old in recorded.items() if inputs[name] != old]:
        raise InputError(
            f"{folder.path} holds a run with other settings ({', '.join(changed)}). Choose another out=, or go on "
            f"with it all the same by resume={folder.path}."
        )
