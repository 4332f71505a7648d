"""`dbt train`, which unlike its function can sweep, and can print a config without running it."""

from collections.abc import Sequence

from dbt_lightning import config
from dbt_lightning.cli.messages import show_messages
from dbt_lightning.cli.words import Words
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.refusal import tracked_under_an_agent
from dbt_lightning.commands.training.run import changes_in
from dbt_lightning.errors import InputError
from dbt_lightning.studies.tables import print_comparison


def run(line: Sequence[str]) -> None:
    words = Words.of(line)
    words.refuse_bare("train")
    if words.multirun and words.show_config:
        raise InputError("--cfg prints one job's config. Leave out -m and the lists of values.")
    if words.multirun:
        from dbt_lightning.commands.training.sweep import run_sweep

        run_sweep(words.settings, words.config_dir, show_messages)
        return
    if sweeps_only := {"launcher", "search"} & set(map(config.key_of, words.settings)):
        raise InputError(f"{min(sweeps_only)}= is for sweeps. Add -m, which also works for a single job.")
    with tracked_under_an_agent(words.settings, words.config_dir):
        planned = plan.make(changes_in(words.settings, words.config_dir), words.config_dir)
        if words.show_config:
            print(config.to_yaml(planned.values), end="")
            return
        from dbt_lightning.commands.training.job import Job  # Lightning takes seconds to load

        job = Job(planned)
    job.run()
    if job.comparison:
        print_comparison(job.comparison)
