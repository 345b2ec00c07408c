"""Small models and loops for the tests of `Constrained` and `IHT`."""

import io

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

import torchsparse_opt as tso
from torchsparse_opt.optim import IHT, Constrained


def network(seed=0):
    """72 + 27 weights, in rows that do not divide evenly between two ranks."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(8, 9), nn.Tanh(), nn.Linear(9, 3))


class Conv1D(nn.Module):
    """As Hugging Face's, which is slow to import: a Linear that stores (inputs, outputs)."""

    def __init__(self, linear):
        super().__init__()
        self.nf = linear.out_features
        self.weight, self.bias = nn.Parameter(linear.weight.data.T.contiguous()), linear.bias

    def forward(self, x):
        return x @ self.weight + self.bias


def transposed_and_normalized():
    """The first layer also starts sparse."""
    model = network()
    model[0] = Conv1D(model[0])
    model[0].weight.data = tso.TopK(40).project(model[0].weight.data)
    nn.utils.parametrizations.weight_norm(model[2])
    return model


def batch(step, like=None):
    x = torch.randn(16, 8, generator=torch.Generator().manual_seed(step))
    x = x if like is None else x.to(like.device, like.dtype)
    return x, x[:, :3] - x[:, 5:]


def loss_at(model, step):
    x, y = batch(step, next(model.parameters()))
    return (model(x) - y).square().mean()


def train(model, optimizer, steps, start=0):
    for step in range(start, start + steps):
        optimizer.zero_grad()
        loss_at(model, step).backward()
        optimizer.step()


def weights(model):
    return [p for p in model.parameters() if p.ndim > 1]


def support(model):
    return torch.cat([p.detach().flatten() != 0 for p in weights(model)])


def nonzeros(model):
    return int(support(model).sum())


def same(one, other):
    pairs = zip(one.parameters(), other.parameters(), strict=True)
    return all(torch.equal(a, b) for a, b in pairs)


def adam(params, constraint=30, **options):
    return Constrained(torch.optim.AdamW(params, 0.03), constraint, **options)


def sgd(params, constraint=30, **options):
    return Constrained(torch.optim.SGD(params, 0.1, momentum=0.5), constraint, **options)


KINDS = {
    "adam": lambda params: adam(params, interval=3),
    "ramp": lambda params: adam(params, tso.TopK(sparsity=0.7), total_steps=10),
    "lean": lambda params: adam(params, interval=2, dense_copy=False),
    "curvature": lambda params: adam(params, total_steps=10, curvature=True),
    "iht": lambda params: IHT(params, 30, lr=0.1, momentum=0.5),
}


def push(model, optimizer, steps=1):
    """Steps on random gradients, for models that are not worth running."""
    for _ in range(steps):
        for param in model.parameters():
            param.grad = torch.randn_like(param)
        optimizer.step()


class Interrupt(TorchFunctionMode):
    """Presses Ctrl-C at the first torch function for which `when(function, args)` holds."""

    def __init__(self, when):
        super().__init__()
        self.when = when

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if self.when and self.when(func, args):
            self.when = None
            raise KeyboardInterrupt
        return func(*args, **(kwargs or {}))


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)
