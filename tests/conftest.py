import os
from pathlib import Path

import numpy as np
import pytest
import torch


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def dataset():
    """Load a public data set from $TSO_DATA by name, or skip the test."""

    def load(name):
        file = Path(os.environ.get("TSO_DATA", "data")) / f"{name}.npz"
        if not file.exists():
            pytest.skip(f"{file} is absent; set TSO_DATA")
        return dict(np.load(file))

    return load
