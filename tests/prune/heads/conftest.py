import pytest

import torchsparse_opt as tso
from torchsparse_opt.prune.heads import api
from torchsparse_opt.solvers.multioutput import gradual


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(api, "DEFAULT_SOLVER", tso.Auto(effort=0))
    monkeypatch.setattr(gradual, "MAX_EXCHANGES", 2)
