"""What the W&B client's own settings say, and checkpoints that runs logged to it."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from dbt_lightning._resources import cache_folder
from dbt_lightning.errors import InputError

if TYPE_CHECKING:
    from wandb import Settings


def settings() -> "Settings":
    """From its settings files and the environment as they are now. `wandb.setup()` would start its service."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # which would reach the network from an offline run too
    import wandb

    folder = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    found = wandb.Settings(settings_system=str(folder / "settings"), silent=True)
    found.update_from_system_settings()
    found.update_from_env_vars(dict(os.environ))
    return found


def has_login() -> bool:
    """Whether the client has a key for its host. It is not checked against the server, and nothing is asked."""
    found = settings()
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib.wbauth import read_netrc_auth

    try:
        return bool(found.api_key or found.identity_token_file or read_netrc_auth(host=found.base_url))
    except AuthenticationError:  # a malformed key, which the client names once it is used
        return True


def download(name: str) -> Path:
    """An artifact's checkpoint, in the cache."""
    try:
        if not has_login():
            raise InputError("you are not logged in")
        import wandb

        artifact = wandb.Api(timeout=30).artifact(name if ":" in name else f"{name}:latest")
        files = [path for path in artifact.manifest.entries if path.endswith(".ckpt")]
        if len(files) != 1:
            raise InputError(f"it holds {len(files)} .ckpt files, and not one")
        folder = cache_folder() / "artifacts" / re.sub(r"\W", "_", artifact.digest)
        return Path(artifact.get_entry(files[0]).download(str(folder)))
    except Exception as error:  # the client, the network and the server each fail in their own ways
        raise InputError(
            f"Cannot fetch the W&B artifact {name}: {' '.join(str(error).split()).rstrip('.')}. It takes "
            "`wandb login`, a name such as wandb:ENTITY/PROJECT/model-ID:best, and `wandb sync` for an offline run."
        ) from None
