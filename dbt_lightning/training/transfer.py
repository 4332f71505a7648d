"""Starting a model from a checkpoint's weights, and freezing parts of it."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.checkpoint import Checkpoint
from dbt_lightning.models.protocols import AdaptsWeights


def carry_weights(parent: Checkpoint, model: Reconstructor, name: str, geometry: Geometry | None) -> list[str]:
    """Load all of the parent's weights, or refuse. Returns sentences on what was loaded, rescaled and left fresh."""
    if parent.name != name:
        raise InputError(
            f"{parent.path} holds a {parent.name}, whose weights do not fit the architecture of {name}. "
            "Leave model= out: the checkpoint supplies it."
        )
    own = model.state_dict()
    weights = model.adapted(parent.weights, parent.settings) if isinstance(model, AdaptsWeights) else parent.weights
    if {key: value.shape for key, value in weights.items()} != {key: value.shape for key, value in own.items()}:
        changed = [
            f"model.{key}={value} against its {parent.settings[key]}"
            for key, value in model.settings.items()
            if parent.settings.get(key, value) != value
        ]
        raise InputError(
            f"{parent.path} has another architecture ({', '.join(changed) or 'its weights have other shapes'}). Leave "
            "those keys out. Only single-slice weights can start a network of another size, one with more slices."
        )
    model.load_state_dict(weights)
    repeated = [key for key in weights if weights[key].shape != parent.weights.get(key, weights[key]).shape]
    rescaled = [f"{', '.join(repeated)}, repeated over {model.settings.get('slices')} slices"] if repeated else []
    if parent.geometry and parent.geometry != geometry:
        rescaled.append(f"the projector's own scaling, which follows the geometry (it was {parent.geometry})")
    return [
        f"Loaded all {len(parent.weights)} tensors of {parent.name} from step {parent.step} of {parent.path}.",
        f"Rescaled: {'; '.join(rescaled) or 'nothing'}.",
        "Fresh: the optimiser, its schedule and any critic.",
    ]


def freeze(model: Reconstructor, parts: Sequence[str]) -> str:
    """Keep the parameters fixed whose dotted names hold one of `parts`, in which * matches anything."""
    parameters = dict(model.named_parameters())
    for part in parts:
        found = [name for name in parameters if fnmatchcase(f".{name}.", f"*.{part}.*")]
        if not found:
            pieces = {piece for name in parameters for piece in name.split(".") if not piece.isdigit()}
            raise InputError(
                f"freeze: the model has no part '{part}'. Its parts are {', '.join(sorted(pieces))}, "
                f"in names such as {next(iter(parameters))}."
            )
        for name in found:
            parameters[name].requires_grad_(False)
    frozen = sum(parameter.numel() for parameter in parameters.values() if not parameter.requires_grad)
    total = sum(parameter.numel() for parameter in parameters.values())
    if frozen == total:
        raise InputError("freeze leaves no weights to train. Freeze less.")
    return f"Frozen: {frozen:,} of {total:,} parameters ({', '.join(parts)})."
