"""A quickstart step, against the same model in plain float32 PyTorch with the reference projector.

python benchmarks/step.py
"""

import time

import torch

from dbt_lightning import Projector
from dbt_lightning._resources import keep_freed_memory
from dbt_lightning.commands.training import plan
from dbt_lightning.commands.training.job import Job
from dbt_lightning.models import DIRDBTnet


class Plain(DIRDBTnet):
    def run(self, network, inputs, **_):
        return network(torch.cat(torch.broadcast_tensors(*inputs), 1).contiguous())


def step_seconds(model, batches, reference):
    optimizer = torch.optim.Adam(model.parameters())
    for number, batch in enumerate(batches):
        if number == 1:  # the first step compiles and warms up
            began = time.perf_counter()
        optimizer.zero_grad()
        (
            model(batch.inputs, Projector(batch.inputs.geometry, reference=reference)) - batch.target
        ).square().mean().backward()
        optimizer.step()
    return (time.perf_counter() - began) / (len(batches) - 1)


if __name__ == "__main__":
    job = Job(plan.make({"logger": "none", "out": "unused"}))
    batches = [job.data.batch(step) for step in range(9)]
    plain = step_seconds(Plain(**job.module.model.settings), batches, reference=True)
    keep_freed_memory()
    ours = step_seconds(job.module.model, batches, reference=False)
    began, steps = time.perf_counter(), 8 * job.data.sampler.reuse  # one full turn of the pool of phantoms
    for step in range(steps, 2 * steps):
        job.data.batch(step)
    wait = (time.perf_counter() - began) / steps
    print(f"A step takes {ours:.3f} s, and {plain:.3f} s in plain PyTorch: {plain / ours:.1f} times as fast.")
    print(f"Its data take {wait:.3f} s, which is {wait / (wait + ours):.1%} of the two together.")
