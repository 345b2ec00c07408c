"""How good the default solver's supports are: against enumeration, the truth, and the peers."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean, geometric_mean

import numpy as np

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, Worker, benchmark, data, verdict
from benchmarks.harness.comparison import Entry, as_task, loss_of, no_higher, run_peer, solve
from benchmarks.harness.peers import ABESS, ABESS_PATH, L0LEARN, L0LEARN_SWAPS, OMP, PEERS, Peer
from benchmarks.harness.reference import Task
from torchsparse_opt import datasets

CLASSIFICATION = {
    "colon": (3, 10),
    "leukemia": (3,),
    "arcene_train": (5, 10),
    "dexter_train": (5, 10, 20),
    "basehock": (20,),
}
REGRESSION = {"riboflavin": (5, 10), "cpu_act": (5, 10), "california_housing": (5,)}
RIDGE = 1e-4
QUICK_PEERS = (OMP, ABESS, ABESS_PATH, L0LEARN, L0LEARN_SWAPS)


def rates(
    title: str, column: str, hits: dict[str, list[bool]], targets: dict[str, float], method: str
) -> Table:
    rows = []
    for name, rate in ((name, fmean(values)) for name, values in hits.items()):
        target = targets.get(name)
        check = (None, None) if target is None else (f"≥ {target:.0%}", verdict(rate >= target))
        rows.append((name, f"{rate:.1%}", *check))
    packages = [peer.package for peer in PEERS if peer.name in hits]
    return Table(title, ("method", column, "target", ""), rows, method, packages)


@benchmark("exact")
def exact(settings: Settings) -> Table:
    """How often the exact optimum of a small, hard problem is found."""
    seeds = range(3 if settings.quick else 200)
    hits: dict[str, list[bool]] = {"Auto": [], **{peer.name: [] for peer in QUICK_PEERS}}
    with Worker() as worker:
        for seed in seeds:
            task = as_task("squares", datasets.regression(40, 20, 5, rho=0.9, snr=2, seed=seed))
            optimum = task.optimum()
            hits["Auto"].append(no_higher(loss_of(solve(task, settings.device), task), optimum))
            for peer in QUICK_PEERS:
                hits[peer.name].append(no_higher(run_peer(worker, peer, task, 60).loss, optimum))
    method = f"{len(seeds)} seeds. The optimum comes from enumerating all 15504 supports."
    title = "Least squares, 40×20, k=5, AR(0.9), snr 2"
    return rates(title, "optimum found", hits, {"Auto": 0.95}, method)


@benchmark("sensing")
def sensing(settings: Settings) -> Table:
    """Noiseless recovery near the limit (Zhou et al. 2021, example 1)."""
    seeds = range(3 if settings.quick else 200)
    hits: dict[str, list[bool]] = {"Auto": [], "NHTP": [], OMP.name: [], ABESS.name: []}
    for seed in seeds:
        problem = datasets.sensing(64, 256, 22, seed=seed)
        task, truth = as_task("squares", problem, intercept=False), problem.coef.numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tso.ConvergenceWarning)
            fits = {name: solve(task, settings.device, name.lower()) for name in ("Auto", "NHTP")}
        coefs = {name: fit.coef.cpu().numpy() for name, fit in fits.items()}
        for peer in (OMP, ABESS):
            [support] = peer.supports(task)
            coefs[peer.name] = np.zeros_like(truth)
            coefs[peer.name][support] = np.linalg.lstsq(task.X[:, support], task.y)[0]
        for name, coef in coefs.items():
            hits[name].append(bool(np.linalg.norm(coef - truth) < 0.01 * np.linalg.norm(truth)))
    method = (
        f"{len(seeds)} seeds. As in the paper, a signal is recovered if the relative error is "
        "below 1%. The paper reports 90% for NHTP."
    )
    title = "Gaussian sensing matrix, 64×256, k=22, no noise"
    return rates(title, "recovered", hits, {"Auto": 0.98, "NHTP": 0.9}, method)


def real_tasks(settings: Settings) -> Iterator[tuple[str, Task]]:
    for name, sizes in ({"colon": (3,)} if settings.quick else CLASSIFICATION).items():
        X, y = data.classification(settings, name)
        yield from ((name, Task("logistic", X, y.astype(float), k, RIDGE)) for k in sizes)
    for name, sizes in ({"cpu_act": (5,)} if settings.quick else REGRESSION).items():
        X, y = data.regression(settings, name)
        yield from ((name, Task("squares", X, y, k)) for k in sizes)


def family_tasks(settings: Settings) -> Iterator[tuple[str, Task]]:
    counts, survival = data.load(settings, "randhie"), data.load(settings, "breast_gse7390")
    outcome = np.column_stack([survival["time"], survival["event"]]).astype(float)
    classes = Task("multinomial", *data.classification(settings, "khan_srbct"), 0, RIDGE)
    visits = Task("poisson", data.standardized(counts["X"]), counts["y"].astype(float), 0)
    times = Task("cox", data.standardized(survival["X"]), outcome, 0, RIDGE, intercept=False)
    for name, task, sizes in [
        ("khan_srbct", classes, (2, 3, 5, 10)),
        ("randhie", visits, (2, 4, 6)),
        ("breast_gse7390", times, (3, 5, 10, 20)),
    ]:
        yield from ((name, replace(task, k=k)) for k in (sizes[:1] if settings.quick else sizes))


def losses(
    settings: Settings, title: str, tasks: Iterator[tuple[str, Task]], peers: Sequence[Peer]
) -> tuple[Table, dict[str, list[float]]]:
    """A row for each task, and by family the ratios of our loss to the best peer's."""
    rows = []
    ratios: dict[str, list[float]] = {}
    with Worker() as worker:
        for name, task in tasks:
            ours = Entry("Auto", loss_of(solve(task, settings.device), task), 0.0)
            entries = [run_peer(worker, peer, task, limit=40) for peer in peers]
            best = min(entry.loss for entry in entries)
            ratios.setdefault(task.family, []).append(ours.loss / best)
            cells = [entry.cell(5) for entry in (ours, *entries)]
            check = f"{ours.loss / best:.4f}", verdict(no_higher(ours.loss, best))
            rows.append((name, task.family, task.k, *cells, *check))
    names = [peer.name for peer in peers]
    columns = ("data", "loss", "k", "Auto", *names, "Auto ÷ best peer", "target ≤ 1")
    method = (
        "Constant columns are dropped and the rest standardised, as is y for least squares. There "
        f"is an intercept. Logistic, multinomial and Cox losses have l2={RIDGE:g}. Peers' supports "
        "are refitted under the same objective."
    )
    return Table(title, columns, rows, method, [peer.package for peer in peers]), ratios


@benchmark("real")
def real(settings: Settings) -> list[Table]:
    """Loss at equal k on eight public data sets."""
    table, ratios = losses(settings, "Loss on real data", real_tasks(settings), PEERS)
    mean = geometric_mean(ratios["logistic"])
    row = ("Auto ÷ best peer, geometric mean", f"{mean:.3f}", "≤ 0.85", verdict(mean <= 0.85))
    return [table, Table("The logistic rows together", ("", "figure", "target", ""), [row])]


@benchmark("families")
def families(settings: Settings) -> Table:
    """Multinomial, Poisson and Cox losses on real data, beside abess."""
    title = "Loss at k features (Poisson: half the mean deviance; Cox: Breslow's ties)"
    return losses(settings, title, family_tasks(settings), (ABESS, ABESS_PATH))[0]
