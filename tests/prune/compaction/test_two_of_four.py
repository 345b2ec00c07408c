"""Torch's own compressed tensor, on a simulated GPU with stand-ins for cuSPARSELt's two kernels."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.sparse import SparseSemiStructuredTensor

import torchsparse_opt as tso
from tests.guards import SIMULATED
from tests.prune.models import same_state
from torchsparse_opt import prune
from torchsparse_opt.prune.compaction import latency
from torchsparse_opt.prune.compaction.modules import SemiStructuredLinear

pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of SparseSemiStructuredTensor")
ROOM = {"atol": 1e-2, "rtol": 1e-2}


@pytest.fixture
def gpu(device, monkeypatch):
    if device.type != "cuda":
        pytest.skip("only CUDA has 2:4 kernels")
    if not SIMULATED:
        major, _ = torch.cuda.get_device_capability()
        if major < 8 or not torch.backends.cusparselt.is_available():
            pytest.skip("this GPU has no 2:4 kernels")
        return device
    (simulated,), convert = SIMULATED, torch.sparse.to_sparse_semi_structured

    def product(packed, dense, bias=None, transpose_result=False, **_):
        output = packed @ dense if bias is None else packed @ dense + bias[:, None]
        return (output.T if transpose_result else output).contiguous()

    def on_the_device(matrix):
        return simulated.mark(convert(matrix))

    monkeypatch.setattr(torch.backends.cusparselt, "is_available", lambda: True)
    monkeypatch.setattr(torch, "_cslt_compress", lambda x: tso.NM(2, 4).project(x.cpu()))
    monkeypatch.setattr(torch, "_cslt_sparse_mm", product)
    monkeypatch.setattr(torch.sparse, "to_sparse_semi_structured", on_the_device)
    return device


def network(device, dtype=torch.float16, hidden=32, budget=tso.NM(2, 4)):  # noqa: B008
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(16, hidden), nn.ReLU(), nn.Linear(hidden, 16, bias=False))
    for layer in model[::2]:
        layer.weight.data = budget.project(layer.weight.data)
    return model.to(device, dtype), torch.randn(3, 5, 16).to(device, dtype)


def is_compressed(layer):
    return isinstance(getattr(layer, "matrix", None), SparseSemiStructuredTensor)


def test_layers_are_compressed_and_pass_gradients_on(gpu):
    model, x = network(gpu)
    small = prune.compact(model, x, sparse=True)
    assert is_compressed(small[0]) and is_compressed(small[2]) and "32×16 2:4" in small.compaction
    assert small(x).is_contiguous()
    torch.testing.assert_close(small(x), model(x), **ROOM)
    x.requires_grad_()
    found, expected = (torch.autograd.grad(m(x).sum(), (x, m[0].bias)) for m in (small, model))
    torch.testing.assert_close(found, expected, **ROOM)


def test_it_is_saved_copied_and_moved_as_a_dense_model(gpu):
    model, x = network(gpu)
    small = prune.compact(model, x, sparse=True)
    assert {type(tensor) for tensor in small.state_dict().values()} == {torch.Tensor}
    torch.testing.assert_close(dict(small.state_dict()), dict(model.state_dict()), atol=0, rtol=0)
    same_state(prune.load_compact(model, small.state_dict()), model)
    on_host = pickle.loads(pickle.dumps(copy.deepcopy(small).to("cpu", torch.float32)))
    assert isinstance(on_host[0], SemiStructuredLinear) and not is_compressed(on_host[0])
    torch.testing.assert_close(on_host(x.cpu().float()), model(x).cpu().float(), **ROOM)
    assert is_compressed(on_host.to(gpu, torch.float16)[0])
    model[2].weight.data.neg_()
    small.load_state_dict(model.state_dict())
    torch.testing.assert_close(small(x), model(x), **ROOM)
    with pytest.raises(RuntimeError, match=r"(?s)Missing key.*2\.weight.*mismatch for 0\.weight"):
        small.load_state_dict({"0.weight": x, "0.bias": model[0].bias})


def test_layers_that_do_not_qualify_stay_dense(gpu, monkeypatch):
    def stays(model, x, sparse=True):
        return type(prune.compact(model, x, sparse=sparse)[0]) is nn.Linear

    assert stays(*network(gpu, torch.float32)) and stays(*network("cpu"))
    assert stays(*network(gpu, hidden=24)) and stays(*network(gpu, budget=tso.NM(4, 8)))
    assert stays(*network(gpu), sparse=False) and not stays(*network(gpu, torch.bfloat16))
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5))
    assert stays(*network(gpu))


def test_by_default_even_long_products_stay_dense(gpu, monkeypatch):
    model, x = network(gpu)
    monkeypatch.setattr(latency, "GPU", latency.GPU._replace(multiply=1e3))
    assert type(prune.compact(model, x)[0]) is nn.Linear
