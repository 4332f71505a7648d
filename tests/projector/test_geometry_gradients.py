"""Gradients with respect to the per-view vectors, against finite differences."""

import pickle
from dataclasses import replace

import pytest
import torch

from dbt_lightning import Geometry, Projector
from dbt_lightning.geometry import Scanner

KEYS = ("source_mm", "detector_center_mm", "row_step_mm", "col_step_mm")


def built(base, vectors):
    keys = ("ray_direction", *KEYS[1:]) if base.parallel else KEYS
    return Geometry.from_vectors(**base.to_dict() | dict(zip(keys, vectors.unbind(1), strict=True)))


def scanner(**keys):
    shapes = {"detector_shape": (9, 14), "pixel_mm": (1.1, 1.07), "volume_shape": (4, 7, 9), "voxel_mm": (1.3, 1, 1)}
    return Scanner(source_to_detector_mm=90, gap_mm=3, views=3, **shapes | keys).build()


@pytest.mark.parametrize("keys", [{}, {"detector_turn": 1}, {"beam": "parallel"}], ids=str)
@pytest.mark.parametrize("transposed", [False, True])
def test_the_gradient_predicts_a_small_change(keys, transposed):
    base, generator = scanner(detector_offset_mm=(0.13, 0.21), **keys), torch.manual_seed(0)
    x = torch.rand(2, *base.volume_shape, dtype=torch.float64, generator=generator)
    y = torch.rand(2, 2, 5, 14, dtype=torch.float64, generator=generator)

    def product(vectors):
        project = Projector(built(base, vectors).select_views([0, 2]).select_rows(1, 6))
        return (project.adjoint(y) * x).sum() if transposed else (project(x) * y).sum()

    vectors = torch.tensor(base.vectors, requires_grad=True)
    product(vectors).backward()
    step = 1e-6 * torch.randn(vectors.shape, dtype=torch.float64, generator=generator)
    step[:, 2, ::2], step[:, 3, 1] = 0, 0  # a turned detector has another footprint
    change = (product(vectors.detach() + step) - product(vectors.detach() - step)) / 2
    assert float((vectors.grad * step).sum()) == pytest.approx(float(change), rel=1e-3)


def test_a_gradient_is_never_dropped_in_silence():
    geometry = built(base := scanner(), torch.tensor(base.vectors, requires_grad=True))
    assert geometry == base == pickle.loads(pickle.dumps(geometry))
    assert Projector(base).for_geometry(geometry.binned(1))(torch.ones(base.volume_shape)).requires_grad
    with pytest.warns(UserWarning, match="no gradient"):
        replace(geometry, vectors=geometry.vectors + 1)
