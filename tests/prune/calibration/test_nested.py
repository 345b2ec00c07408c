"""Every kind of container in which a model may return its predictions."""

import copy
from collections import UserDict, deque, namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch

from tests.prune.models import Wired, correlated, mlp, same_state
from torchsparse_opt import prune
from torchsparse_opt.prune.calibration.nested import output_tensors

X = correlated(64, 8)


@dataclass
class Output:
    logits: object


@dataclass(slots=True)
class Slotted:
    logits: object


@dataclass(slots=True)
class Derived(Slotted):
    extra: object = None


class Cache(SimpleNamespace):
    pass


NAMED = {
    "namedtuple": namedtuple("Named", "logits"),
    "dict": lambda x: {"logits": x},
    "mapping": lambda x: UserDict(logits=x),
    "dataclass": Output,
    "slots": Slotted,
    "inherited slots": Derived,
}
CONTAINERS = NAMED | {"nested": lambda x: [None, Output((x, 1))], "deque": lambda x: deque([x])}


def returning(wrap):
    return Wired(lambda self, x: wrap(self.net(x)), net=mlp(8, 12, 3))


@pytest.mark.parametrize("wrap", NAMED.values(), ids=NAMED)
def test_a_path_has_the_names_of_keys_and_fields(wrap):
    ((path, found),) = output_tensors((0, wrap(X)))
    assert path == "output.1.logits" and found is X


def test_other_objects_are_opened_on_request_but_never_a_cache():
    output = SimpleNamespace(mean=X, state=Cache(keys=X), model=mlp(8, 3))
    assert not list(output_tensors(output))
    assert [path for path, _ in output_tensors(output, objects=True)] == ["output.mean"]
    output.itself = output
    assert all(x is X for _, x in output_tensors(output, objects=True))


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_recover_matches_the_predictions_in_any_container(wrap):
    models = []
    for teacher in returning(wrap), returning(lambda x: x):
        models.append(copy.deepcopy(teacher))
        models[-1].net[0].weight.data[:, ::2] = 0
        prune.recover(models[-1], teacher, X.split(8))
    same_state(*models)


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_head_sees_a_last_step_in_any_container(wrap):
    with pytest.raises(ValueError, match="tanh"):
        prune.head(
            returning(lambda x: wrap((9 * x).tanh())), "net.2", [(X, torch.arange(64) % 3)], 9
        )
