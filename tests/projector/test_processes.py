"""The projector among threads and processes, and over a long run."""

import gc
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import torch
from torch.utils.data import DataLoader

from dbt_lightning import Projector
from tests.geometries import random_geometry

KERNELS = ["fixed", "turning", "flat", "general"]


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


class RoundTrips:
    """A data set whose item i is a projection and a backprojection by kernel i."""

    def __init__(self):
        self.projectors = [Projector(random_geometry(kind, 1, voxels=12)) for kind in KERNELS]

    def __len__(self):
        return len(self.projectors)

    def __getitem__(self, index):
        projector = self.projectors[index]
        volume = torch.rand(projector.geometry.volume_shape, generator=torch.Generator().manual_seed(index))
        return projector.adjoint(projector(volume))


@pytest.mark.parametrize("method", [m for m in ("fork", "spawn") if m in multiprocessing.get_all_start_methods()])
def test_data_workers_project_after_the_parent_has_used_threads(two_threads, method):
    data = RoundTrips()
    expected = [data[index] for index in range(len(data))]
    loader = DataLoader(data, batch_size=None, num_workers=1, multiprocessing_context=method, timeout=120)
    torch.testing.assert_close(list(loader), expected, rtol=0, atol=0)


def test_python_threads_can_share_projectors(two_threads):
    data, order = RoundTrips(), [0, 0, 1, 1, 2, 2, 3, 3] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(data.__getitem__, order))
    torch.testing.assert_close(found, [data[index] for index in order], rtol=0, atol=0)


@pytest.mark.parametrize("kind", KERNELS)
def test_memory_does_not_grow_over_a_thousand_calls(kind):
    projector = Projector(random_geometry(kind, 1, voxels=8).select_views([0, 1]))
    volume = torch.rand(projector.geometry.volume_shape, requires_grad=True)

    def held_after(steps):
        for _ in range(steps):
            projector(volume).sum().backward()  # two calls
        gc.collect()
        return sys.getallocatedblocks(), psutil.Process().memory_info().rss

    # A leak shows in every stretch of 1,000 calls. A cache that fills, or another test's thread, shows in some.
    objects, resident = np.diff([held_after(steps) for steps in (50, 500, 500, 500)], axis=0).min(0)
    assert objects < 250
    assert resident < 500_000


def test_importing_the_projector_loads_no_training_library():
    code = "import sys; from dbt_lightning import Geometry, Projector; import dbt_lightning.compat.torch_radon; "
    output = subprocess.run([sys.executable, "-c", code + "print(*sys.modules)"], capture_output=True, check=True)
    loaded = set(output.stdout.decode().split())
    assert "dbt_lightning.projector.layer" in loaded
    assert not loaded & {"pytorch_lightning", "lightning", "hydra", "omegaconf", "wandb", "matplotlib"}
