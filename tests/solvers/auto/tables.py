"""Random tables of numbers and factors, too wide to enumerate, on which named solvers are rivals.

`python -m tests.solvers.auto.tables 0 500` tries those seeds and prints the failures.
"""

import sys
import warnings

import numpy as np

import torchsparse_opt as tso

FAMILIES = ["Logistic", "Multinomial", "Poisson", "LeastSquares", "Gamma", "Cox", "Huber"]
KINDS = ["Groups", "TopK", "keep", "within", "sign", "PerGroup", "Tree", "radius", "box"]
RIVALS = "omp", "htp", "foba"
SLACK = 1e-3  # of what the rival explains


def table(rng, n):
    """Correlated columns in many units, then every level of five factors; and each one's source."""
    common = rng.normal(size=n)
    forms = [np.positive, np.exp, lambda v: np.round(2010 + 5 * v), lambda v: 1.0 * (v > 1.3)]
    blocks = [
        forms[rng.integers(4)](0.7 * (common + rng.normal(size=n)))[:, None]
        for _ in range(rng.integers(10, 30))
    ]
    for levels in rng.integers(2, 10, size=5):
        shares = rng.dirichlet(np.ones(levels)) + 0.02
        blocks.append(np.eye(levels)[rng.choice(levels, n, p=shares / shares.sum())])
    return np.hstack(blocks), np.repeat(range(len(blocks)), [block.shape[1] for block in blocks])


def draw(seed):
    rng, n = np.random.default_rng(seed), 60 * (1 + seed % 5)
    family, kind = FAMILIES[seed % len(FAMILIES)], KINDS[seed % len(KINDS)]
    (X, labels), k = table(rng, n), int(rng.integers(3, 7))
    Z = ((X - X.mean(0)) / (X.std(0) + 1e-12)).clip(-3, 3)
    etas = Z @ (rng.normal(size=(len(labels), 3)) * (rng.random((len(labels), 3)) < 0.12))
    eta = etas[:, 0]
    targets = {
        "Logistic": [eta + rng.logistic(size=n) > 0],
        "Multinomial": [(etas + rng.gumbel(size=(n, 3))).argmax(1)],
        "Poisson": [rng.poisson(np.exp(eta / 2))],
        "Gamma": [rng.gamma(2, np.exp(eta / 2))],
        "Cox": [rng.exponential(np.exp(-eta / 2)), rng.random(n) < 0.7],
    }.get(family, [eta + rng.standard_t(4, n)])
    objective = getattr(tso, family)(X, *targets, l2=1e-3)
    labels = np.broadcast_to(labels, objective.shape).copy()
    parents = [-1] + [int(rng.integers(-1, node)) for node in range(1, labels.size)]
    constraint = {
        "Groups": tso.Groups(k, labels=labels),
        "TopK": tso.TopK(2 * k),
        "keep": tso.Groups(k, labels=labels, keep=labels == 0),
        "within": tso.Groups(k, labels=labels, within=2),
        "sign": tso.Groups(k, labels=labels, lower=0),
        "PerGroup": tso.PerGroup(1, labels=labels % k),
        "Tree": tso.Tree(2 * k, parents),
        "radius": tso.TopK(2 * k, radius=1.0),
        "box": tso.TopK(2 * k, lower=-0.3, upper=0.5),
    }[kind]
    return objective, constraint, f"seed {seed}: {family}, {kind}, {X.shape}, k={k}"


def failure(seed, draw=draw):
    """The rivals that the default solver loses to, if any."""
    objective, constraint, label = draw(seed)
    problem, faults = tso.Problem(objective, constraint), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit, empty = tso.solve(objective, constraint), tso.solve(objective, 0).loss
        for name in RIVALS:
            if not tso.solvers.registry.SOLVERS[name]().objection(problem):
                loss = tso.solve(objective, constraint, name).loss
                if fit.loss > loss + SLACK * (empty - loss):
                    faults.append(f"{(fit.loss - loss) / (empty - loss):.1%} short of {name}")
    faults += [fit.status.name] * (not fit.converged)
    faults += ["over its budget"] * (not constraint.allows(fit.coef != 0))
    return f"{label}: {'; '.join(faults)}" if faults else None


def report(draw):
    """Print the failures among the seeds of the command line."""
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        if message := failure(seed, draw):
            print(message, flush=True)


if __name__ == "__main__":
    report(draw)
