import math

import numpy as np
import pytest
import torch

from tests.guards import device_guard
from tests.operators import Operators
from torchsparse_opt.linalg.sampling import evenly_spread
from torchsparse_opt.linalg.topk import top_mask

SHAPES = [(9,), (5, 7), (3000,), (400, 4), (2, 90, 16), (6, 300), (70_001,), (1, 65_536)]


def reference(scores, k):
    values = np.nan_to_num(scores.double().cpu().numpy(), nan=np.inf, posinf=np.inf, neginf=-np.inf)
    order = np.argsort(-values, axis=-1, kind="stable")
    mask = np.zeros(values.shape, dtype=bool)
    np.put_along_axis(mask, order[..., :k], True, axis=-1)
    return torch.from_numpy(mask).to(scores.device)


def draw(kind, shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape)
    if kind == "ties":
        values = values.round()
    if kind == "mostly zero":
        values = np.abs(values) * (rng.random(shape) < 0.05)
    if kind == "sorted":
        values = np.sort(values)
    if kind == "non-finite":
        special = rng.choice([np.nan, np.inf, -np.inf], size=shape)
        values = np.where(rng.random(shape) < 0.1, special, values)
    return torch.from_numpy(values)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("kind", ["distinct", "ties", "mostly zero", "sorted", "non-finite"])
def test_equals_a_stable_sort(shape, kind, device):
    scores = draw(kind, shape).to(device)
    width = shape[-1]
    for k in {0, 1, width // 10, width // 2, width - 1, width + 1}:
        assert torch.equal(top_mask(scores, k), reference(scores, k)), k


@pytest.mark.parametrize("shape", [(9,), (400, 4), (3000,), (70_001,)], ids=str)
@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.float, torch.long, torch.bool])
def test_any_dtype_on_the_input_device(shape, dtype):
    scores = (10 * draw("distinct", shape)).to(dtype)
    before, random_state = scores.clone(), torch.get_rng_state()
    with device_guard():
        mask = top_mask(scores, shape[-1] // 3)
    assert torch.equal(mask, reference(scores, shape[-1] // 3))
    assert torch.equal(scores, before)
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("sampled", [(2.0, 3.0), (-3.0, -2.0), (-math.inf, 1e9), (0.0, 0.0)])
@pytest.mark.parametrize("k", [20_000, 35_000])
def test_a_misleading_sample_costs_only_time(sampled, k):
    scores = draw("distinct", (70_000,))
    scores[evenly_spread(2000, 70_000, "cpu")] = scores.new_tensor(sampled).repeat(1000)
    assert torch.equal(top_mask(scores, k), reference(scores, k))


def test_the_sample_does_not_fall_in_with_the_rows_of_a_matrix():
    scores = (draw("distinct", (512, 256)).abs() * torch.logspace(0, 6, 256)).flatten()
    with Operators() as seen:
        top_mask(scores, 13_000)
    assert (13_000,) not in seen.shapes  # as after a selection among all the scores


@pytest.mark.parametrize(("width", "most_ops"), [(100, 6), (10_000, 12)])
def test_small_input_takes_few_operations_and_never_waits(width, most_ops):
    scores = draw("distinct", (width,))
    with device_guard() as guard:
        top_mask(scores, 10)
    assert guard.syncs == 0
    assert guard.ops <= most_ops


def test_strided_empty_and_differentiable_input():
    scores = draw("distinct", (300, 40)).requires_grad_().T
    assert torch.equal(top_mask(scores, 7), reference(scores.detach(), 7))
    assert top_mask(torch.empty(0, 5), 2).shape == (0, 5)
