"""What a model of sparsity (Bahmani, Boufounos and Raj, 2016) saves in rows."""

import numpy as np

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from benchmarks.papers.common import Panel, plot, recovers, rows_of
from torchsparse_opt import datasets

P, K, GROUP = 256, 24, 4


def trial(settings: Settings, model: str, n: int, seed: int) -> list[bool]:
    """Whether PGD recovers one signal under the plain budget, and under its own model."""
    if model == "groups":
        data = datasets.group_sparse(
            n, P, K // GROUP, group_size=GROUP, seed=seed, device=settings.device
        )
        structured = tso.Groups(K // GROUP, labels=data.labels)
    else:
        data = datasets.tree_sparse(n, P, K, seed=seed, device=settings.device)
        structured = tso.Tree(K, data.parents)
    return [recovers(data, budget, "pgd") for budget in (K, structured)]


@benchmark("structure")
def structure(settings: Settings) -> Table:
    """Recovery against rows, with and without knowledge of groups or of a tree."""
    sizes, trials = ([64], 1) if settings.quick else (range(32, 129, 16), 20)
    panels = []
    for model in ("groups", "tree"):
        runs = [[trial(settings, model, n, seed) for seed in range(trials)] for n in sizes]
        plain, structured = np.mean(runs, axis=1).T
        panels.append(Panel(model, sizes, {"TopK": plain, "Groups or Tree": structured}))
    plot(settings, "structure", panels, "rows", "share recovered")
    method = (
        f"PGD on {P} Gaussian columns with no noise; {K} non-zeros, in groups of {GROUP} or in a "
        f"rooted subtree of a binary tree; {trials} trials."
    )
    return Table("Share recovered", ("signal", "rows", *panels[0].curves), rows_of(panels), method)
