"""The default solver on randomly drawn problems of ordinary size, and the default estimators."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.harness.comparison import as_task
from benchmarks.harness.reference import Task
from torchsparse_opt import datasets


def problems(count: int, seed: int = 0) -> Iterator[Task]:
    """Every third is logistic. k is a guess at the true count."""
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    for index in range(count):
        n, p = round(log_uniform(100, 4000)), round(log_uniform(16, 3000))
        true = int(rng.integers(3, min(25, p // 2) + 1))
        rho, snr = rng.uniform(0, 0.9), log_uniform(0.6, 16)
        data = datasets.regression(n, p, true, rho=rho, snr=snr, seed=int(rng.integers(2**31)))
        task = replace(as_task("squares", data), k=max(1, round(true * rng.uniform(0.6, 1.6))))
        if index % 3 == 2:
            task = replace(task, family="logistic", y=(task.y > 0).astype(float), l2=1e-3)
        yield task
