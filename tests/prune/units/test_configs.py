import pytest
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel

from torchsparse_opt.prune.units.configs import ConfigSearch
from torchsparse_opt.prune.units.groups import Axis


class Config(PreTrainedConfig):
    model_type = "for-tests"


class Model(PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.head_dim = config.channels
        self.scale = config.heads**-0.5 if config.scaled else 1.0
        self.attend = nn.Linear(3, config.heads * config.channels)
        self.block = nn.Linear(config.first, config.second)
        self.shortcut = nn.Linear(1, 1) if config.first != config.second else None


def search(**changes):
    settings = {"channels": 6, "heads": 4, "first": 8, "second": 8, "window": 8, "scaled": False}
    return ConfigSearch(Model(Config(**settings | changes)), "")


def test_fields_that_must_stay_equal_change_together_and_no_other():
    wanted = {Axis("block.weight", 0): 4, Axis("block.weight", 1): 4, Axis("block.bias", 0): 4}
    assert search().exact(wanted).edits == {("first",): 4, ("second",): 4}


@pytest.mark.parametrize("scaled, edits", [(False, {("heads",): 2}), (True, None)])
def test_fewer_heads_keep_their_size_and_their_scale(scaled, edits):
    found = search(scaled=scaled).exact({Axis("attend.weight", 0): 12, Axis("attend.bias", 0): 12})
    assert (found and found.edits) == edits
