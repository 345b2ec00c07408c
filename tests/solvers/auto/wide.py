"""Random problems of up to 1200 columns and 64 non-zeros, on which named solvers are rivals.

`python -m tests.solvers.auto.wide 0 500` tries those seeds and prints the failures.
"""

import random

import torch

import torchsparse_opt as tso
from tests.solvers.auto.tables import report

KINDS = ["box", "sign", "radius", "PerGroup", "NM", "Tree", "within", "Groups", "Groups, box"]
KINDS += ["Groups, radius", "keep", "PerGroup, box", "radius, sign"]
UNITS = {"LeastSquares": 1, "Logistic": 0.7, "Huber": 1, "Poisson": 0.12}  # of the coefficients


def draw(seed):
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    true, n, p = rng.randint(8, 40), rng.choice([150, 400, 1200]), rng.choice([120, 400, 1200])
    rho, snr = rng.choice([0, 0.5, 0.9]), rng.choice([2, 10])
    data = tso.datasets.regression(n, p, true, rho=rho, snr=snr, seed=seed)
    X, y, k = data.X, data.y, int(true * rng.uniform(0.6, 1.6))
    if rng.random() < 0.4:
        X = X * 10 ** (torch.rand(p, generator=generator) - 0.5) + rng.choice([0, 3])
    family, kind = rng.choice(["LeastSquares", *UNITS]), KINDS[seed % len(KINDS)]
    targets = {"Logistic": y > 0, "Poisson": torch.poisson((0.7 * y / y.std()).exp(), generator)}
    objective = getattr(tso, family)(X, targets.get(family, y), l2=1e-3 * (family in targets))
    bound = UNITS[family] * rng.choice([0.3, 1])
    radius = UNITS[family] * true**0.5 * rng.choice([0.2, 0.7])
    options = {"lower": -bound, "upper": bound} if "box" in kind else {}
    options |= {"radius": radius} if "radius" in kind else {}
    options |= {"lower": 0} if "sign" in kind else {}
    columns = torch.arange(p)
    constraint = {
        "PerGroup": lambda: tso.PerGroup(max(1, k // 5), labels=columns * 5 // p, **options),
        "NM": lambda: tso.NM(rng.choice([1, 2]), p // 10),
        "Tree": lambda: tso.Tree(k, [-1] + [rng.randrange(-1, node) for node in range(1, p)]),
        "within": lambda: tso.Groups(k // 2, labels=columns // 10, within=2),
        "Groups": lambda: tso.Groups(k // 2, labels=columns // 4, **options),
        "keep": lambda: tso.TopK(k, keep=range(10)),
    }.get(kind.split(",")[0], lambda: tso.TopK(k, **options))()
    return objective, constraint, f"seed {seed}: {family}, {kind}, {n}×{p}, k={k}"


if __name__ == "__main__":
    report(draw)
