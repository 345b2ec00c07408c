"""Seeded synthetic problems with a known sparse answer.

In every generator X has `n` rows and `p` columns, and `k` coefficients are non-zero. Random
numbers come from a private CPU generator, so one seed gives one problem, up to rounding, on every
device and in both dtypes. X is built in place, a few rows at a time.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

__all__ = [
    "Dataset",
    "GroupDataset",
    "TreeDataset",
    "group_sparse",
    "logistic",
    "logistic_independent",
    "regression",
    "sdar_autoregressive",
    "sdar_banded",
    "sensing",
    "tree_sparse",
]

_Device = torch.device | str | None
_BLOCK_ENTRIES = 1 << 17


@dataclass(frozen=True, eq=False)
class Dataset:
    """X (n, p) and y (n,), with the coefficients (p,) and the intercept that produced y."""

    X: Tensor
    y: Tensor
    coef: Tensor
    intercept: float

    @property
    def support(self) -> Tensor:
        """The sorted indices of the non-zero coefficients."""
        return self.coef.nonzero().flatten()


@dataclass(frozen=True, eq=False)
class GroupDataset(Dataset):
    """A `Dataset` with each column's group, as `Groups(k, labels=...)` takes them."""

    labels: Tensor


@dataclass(frozen=True, eq=False)
class TreeDataset(Dataset):
    """A `Dataset` with each column's parent, as `Tree(k, parents)` takes them."""

    parents: Tensor


def regression(
    n: int,
    p: int,
    k: int,
    *,
    rho: float = 0.0,
    snr: float = 10.0,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> Dataset:
    """Linear regression on Gaussian columns with correlation `rho`^|i−j|.

    The coefficients have random signs and sizes from 1 to 2. The noise has variance
    var(X·coef)/`snr`; `snr=math.inf` gives none.
    """
    draw = _Source(seed, device, dtype)
    coef = draw.scatter(draw.signed(_count("k", k), 1, 2), p)
    X = draw.design(n, p, rho)
    return Dataset(X, draw.with_snr(X @ coef, snr), coef, 0.0)


def sdar_banded(
    n: int = 5000,
    p: int = 50000,
    k: int = 400,
    *,
    rho: float = 0.4,
    noise: float = 1.0,
    ratio: float = 100.0,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> Dataset:
    """The banded design of Huang et al. (2018), §7.2. At the paper's defaults, X takes 2 GB.

    Each Gaussian column of length √n has `rho` times both its neighbours added. The coefficients
    are uniform from m = `noise`·√(2 log(p)/n) to `ratio`·m; `noise` is a standard deviation.
    """
    _require(0 < noise < math.inf, "noise", noise, "positive, as it scales the coefficients")
    _require(1 <= ratio < math.inf, "ratio", ratio, "at least 1")
    _require(math.isfinite(rho), "rho", rho, "finite")
    draw = _Source(seed, device, dtype)
    coef = draw.scatter(draw.uniform(_count("k", k), 1, ratio), _count("p", p, least=2))
    X = _normalize_(draw.design(n, p), math.sqrt(n))
    for block in _row_blocks(X):
        block[:, 1:-1].add_(block[:, 2:] + block[:, :-2], alpha=rho)
    coef *= noise * math.sqrt(2 * math.log(p) / n)
    return Dataset(X, X @ coef + noise * draw.normal(n), coef, 0.0)


def sdar_autoregressive(
    n: int,
    p: int,
    k: int,
    *,
    rho: float = 0.1,
    noise: float = 0.5,
    ratio: float = 10.0,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> Dataset:
    """Huang et al. (2018), §7.3: Gaussian columns with correlation `rho`^|i−j|.

    The smallest coefficient has size 1 and the largest `ratio`. The paper leaves the rest open:
    here they are uniform in between, with random signs. `noise` is a standard deviation.
    """
    _require(0 <= noise < math.inf, "noise", noise, "zero or positive")
    _require(1 <= ratio < math.inf, "ratio", ratio, "at least 1")
    draw = _Source(seed, device, dtype)
    values = draw.signed(_count("k", k), 1, ratio)
    values[-1:].sign_().mul_(ratio)
    values[:1].sign_()
    coef = draw.scatter(values, p)
    X = draw.design(n, p, rho)
    return Dataset(X, X @ coef + noise * draw.normal(n), coef, 0.0)


def sensing(
    n: int,
    p: int,
    k: int,
    *,
    matrix: Literal["gaussian", "dct"] = "gaussian",
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> Dataset:
    """Compressed sensing: Zhou et al. (2021), examples 1 (`"gaussian"`) and 2 (`"dct"`).

    The columns have unit length, the coefficients are Gaussian, and there is no noise.
    """
    _require(matrix in ("gaussian", "dct"), "matrix", matrix, "'gaussian' or 'dct'")
    draw = _Source(seed, device, dtype)
    coef = draw.scatter(draw.normal(_count("k", k)), p)
    X = _normalize_(draw.design(n, p) if matrix == "gaussian" else draw.cosines(n, p), 1.0)
    return Dataset(X, X @ coef, coef, 0.0)


def logistic(
    n: int,
    p: int,
    k: int,
    *,
    rho: float = 0.0,
    intercept: bool = False,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> Dataset:
    """Labels 0 and 1 from a logistic model on Gaussian columns with correlation `rho`^|i−j|.

    The coefficients are Gaussian. This is example 4 of Zhou et al. (2021), whose θ is `rho`; with
    a Gaussian intercept (`intercept=True`) it is §5.1 of Bahmani et al. (2013).
    """
    draw = _Source(seed, device, dtype)
    coef = draw.scatter(draw.normal(_count("k", k)), p)
    X = draw.design(n, p, rho)
    bias = float(draw.normal(1)) if intercept else 0.0
    y = draw.uniform(n) < torch.sigmoid(X @ coef + bias)
    return Dataset(X, y.to(dtype), coef, bias)


def logistic_independent(
    n: int, p: int, *, seed: int = 0, device: _Device = None, dtype: torch.dtype = torch.float64
) -> tuple[Tensor, Tensor]:
    """Zhou et al. (2021), example 3, which has no true coefficients: returns (X, y).

    Half of the rows have label 1. Each of those has one Gaussian number added to all its entries.
    """
    draw = _Source(seed, device, dtype)
    X = draw.design(n, p)
    y = (draw.permutation(n) < n // 2).to(dtype)
    return X.add_((y * draw.normal(n))[:, None]), y


def group_sparse(
    n: int,
    p: int,
    k: int,
    *,
    group_size: int = 4,
    rho: float = 0.0,
    snr: float = math.inf,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> GroupDataset:
    """Linear regression with Gaussian coefficients on `k` *groups* of consecutive columns.

    The columns and the noise are as in `regression`.
    """
    groups, rest = divmod(_count("p", p, least=1), _count("group_size", group_size, least=1))
    _require(rest == 0, "group_size", group_size, f"a divisor of p={p}")
    _require(_count("k", k) <= groups, "k", k, f"at most the number of groups, {groups}")
    draw = _Source(seed, device, dtype)
    labels = torch.arange(p, device=draw.device) // group_size
    coef = torch.where(draw.permutation(groups)[labels] < k, draw.normal(p), 0.0)
    X = draw.design(n, p, rho)
    return GroupDataset(X, draw.with_snr(X @ coef, snr), coef, 0.0, labels)


def tree_sparse(
    n: int,
    p: int,
    k: int,
    *,
    rho: float = 0.0,
    snr: float = math.inf,
    seed: int = 0,
    device: _Device = None,
    dtype: torch.dtype = torch.float64,
) -> TreeDataset:
    """Linear regression with Gaussian coefficients on a random rooted subtree of a binary tree.

    The columns and the noise are as in `regression`.
    """
    _require(_count("k", k) <= _count("p", p, least=1), "k", k, f"at most p={p}")
    draw = _Source(seed, device, dtype)
    parents = (torch.arange(p, device=draw.device) - 1) // 2
    # Each node is reached a random while after its parent, so the first k reached are a subtree.
    reached = -torch.log1p(-draw.uniform(p).double())
    for depth in range(1, int(p).bit_length()):
        level = slice(2**depth - 1, 2 ** (depth + 1) - 1)
        reached[level] += reached[parents[level]]
    coef = draw.normal(p).index_fill_(0, reached.argsort(stable=True)[k:], 0.0)
    X = draw.design(n, p, rho)
    return TreeDataset(X, draw.with_snr(X @ coef, snr), coef, 0.0, parents)


class _Source:
    """A seeded sampler. It draws on the CPU in float32, several times quicker, and converts."""

    def __init__(self, seed: int, device: _Device, dtype: torch.dtype) -> None:
        _require(dtype in (torch.float32, torch.float64), "dtype", dtype, "float32 or float64")
        self.generator = torch.Generator("cpu").manual_seed(_count("seed", seed))
        self.device = torch.get_default_device() if device is None else torch.device(device)
        self.dtype = dtype

    def normal(self, *shape: int) -> Tensor:
        values = torch.randn(shape, generator=self.generator, device="cpu", dtype=torch.float32)
        return values.to(self.device, self.dtype)

    def uniform(self, size: int, low: float = 0.0, high: float = 1.0) -> Tensor:
        values = torch.rand(size, generator=self.generator, device="cpu", dtype=torch.float32)
        return low + (high - low) * values.to(self.device, self.dtype)

    def signed(self, size: int, low: float, high: float) -> Tensor:
        return self.uniform(size, low, high).copysign(self.normal(size))

    def permutation(self, size: int) -> Tensor:
        return torch.randperm(size, generator=self.generator, device="cpu").to(self.device)

    def scatter(self, values: Tensor, p: int) -> Tensor:
        """A vector of p entries that holds `values` at random places."""
        _require(len(values) <= _count("p", p, least=1), "k", len(values), f"at most p={p}")
        return values.new_zeros(p).index_copy_(0, self.permutation(p)[: len(values)], values)

    def with_snr(self, signal: Tensor, snr: float) -> Tensor:
        _require(snr > 0, "snr", snr, "positive (math.inf for no noise)")
        return signal + (signal.var(correction=0) / snr).sqrt() * self.normal(len(signal))

    def design(self, n: int, p: int, rho: float = 0.0) -> Tensor:
        """Standard Gaussian columns with correlation rho^|i−j|."""
        _require(-1 <= rho <= 1, "rho", rho, "from -1 to 1")
        X = self._empty(n, p)
        for block in _row_blocks(X):
            block.copy_(_autoregress_(self.normal(*block.shape), rho))
        return X

    def cosines(self, n: int, p: int) -> Tensor:
        """Each row is a cosine of random frequency."""
        X = self._empty(n, p)
        # Angles reach 2πp, where float32 has too few digits left.
        steps = 2 * math.pi * torch.arange(p, device="cpu", dtype=torch.float64)
        for block in _row_blocks(X):
            frequency = steps.new_empty(len(block), 1).uniform_(generator=self.generator)
            block.copy_(torch.cos(frequency * steps))
        return X

    def _empty(self, n: int, p: int) -> Tensor:
        shape = _count("n", n, least=1), _count("p", p, least=1)
        return torch.empty(shape, device=self.device, dtype=self.dtype)


def _row_blocks(X: Tensor) -> tuple[Tensor, ...]:
    return X.split(max(1, _BLOCK_ENTRIES // X.shape[1]))


def _autoregress_(Z: Tensor, rho: float) -> Tensor:
    """x₀ = z₀, xⱼ = ρ·xⱼ₋₁ + √(1−ρ²)·zⱼ along each row, by doubling the lag."""
    Z[:, 1:] *= math.sqrt(1 - rho**2)
    lag = 1
    while lag < Z.shape[1] and abs(rho) ** lag > torch.finfo(Z.dtype).eps:
        Z[:, lag:] += rho**lag * Z[:, :-lag]
        lag *= 2
    return Z


def _normalize_(X: Tensor, length: float) -> Tensor:
    squares = X.new_zeros(X.shape[1])
    for block in _row_blocks(X):
        squares += block.square().sum(0)
    return X.mul_(length * squares.rsqrt())


def _count(name: str, value: int, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    _require(value >= least, name, value, f"at least {least}")
    return int(value)


def _require(valid: bool, name: str, value: object, expected: str) -> None:
    if not valid:
        raise ValueError(f"{name} must be {expected}, got {value!r}")
