"""Copy a run's best weights into the package, without what only resuming needs.

python tools/ship_checkpoint.py RUN NAME    # becomes pretrained:NAME; a suite's members are NAME/MEMBER
python tools/ship_checkpoint.py RUN NAME experiment=...    # with its ranges measured anew, on 200 phantoms of that job
"""

import sys

import torch

from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.job import Job
from dbt_lightning.commands.training.run import changes_in
from dbt_lightning.models.checkpoint import KEY, PRETRAINED, Checkpoint, read_contents

if __name__ == "__main__":
    run, name, *overrides = sys.argv[1:]
    contents = read_contents(Checkpoint.open(run).path)
    kept = {key: contents[key] for key in ("global_step", "pytorch-lightning_version", "hyper_parameters")}
    kept[KEY] = contents[KEY] | {"critic_optimizer": None, "training_state": None}
    if overrides:
        job = Job(plan.make(changes_in([*overrides, "out=unused"])))
        job.data.source.range_samples = 200
        kept[KEY]["ranges"] = {key: list(span) for key, span in job.data.ranges.items()}
    if not kept[KEY].get("ranges"):
        sys.exit(f"{run} records no ranges. Add the overrides that trained it, and they are measured.")
    kept["state_dict"] = {key: value for key, value in contents["state_dict"].items() if key.startswith("model.")}
    path = PRETRAINED / f"{name}.ckpt"
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(kept, path)
    print(f"Wrote {path}, {path.stat().st_size / 1e6:.2f} MB, with the ranges {kept[KEY]['ranges']}.")
