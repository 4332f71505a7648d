"""A job that is refused before it starts still leaves a failed W&B run, where a sweep's other jobs have theirs."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dbt_lightning import config
from dbt_lightning.commands.training.agent import trial_id
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.resolution import composed
from dbt_lightning.commands.training.run import changes_in
from dbt_lightning.commands.training.settings import Tracking
from dbt_lightning.errors import InputError


def track_refusal(words: Sequence[str], config_dir: Path | None, folder: Path, name: str, group: str | None) -> None:
    """The run gets only the job's name. The reason and the settings can name the user's files."""
    from dbt_lightning.training.tracking import Tracker  # Lightning takes seconds to load

    of_the_logger = [word for word in words if config.key_of(word).split(".")[0] in ("logger", "experiment")]
    with suppress(InputError):  # the logger's own keys may be what was refused
        draft = composed(changes_in(of_the_logger, config_dir), config_dir, Objects())
        keys = config.build(Tracking, draft.get("logger"), "logger")
        if keys.name != "none":
            folder.mkdir(parents=True, exist_ok=True)
            options = {key: vars(keys)[key] for key in ("project", "entity", "tags", "offline")}
            tracker = Tracker(
                folder, trial_id() or uuid.uuid4().hex[:12], name, group, {}, job_type="refused", **options
            )
            tracker.start()
            tracker.finish(failed=True)


@contextmanager
def tracked_under_an_agent(words: Sequence[str], config_dir: Path | None) -> Iterator[None]:
    """Around the making of a job, whose run `wandb agent` expects."""
    try:
        yield
    except InputError:
        if trial := trial_id():
            track_refusal(words, config_dir, Path(), trial, None)
        raise
