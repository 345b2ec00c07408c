"""Time and loss of the default solver on synthetic problems, beside the peers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, Worker, benchmark, peak_memory, timed, verdict
from benchmarks.harness.comparison import (
    Entry,
    as_task,
    fastest_peer,
    mean_entry,
    no_higher,
    run_peer,
    solve,
    time_ours,
)
from benchmarks.harness.peers import ABESS, L0LEARN, OMP, PEERS, SKSCOPE_AUTOGRAD, Peer
from benchmarks.harness.reference import Task
from torchsparse_opt import datasets

Check = tuple[str, str, str, str]
METHOD = (
    "Float64, default settings, from numpy arrays to the result, after a warm-up. Calls under a "
    "second are repeated and the median is shown. Peers' supports are refitted, untimed."
)


def sizes(settings: Settings, n: int, p: int, k: int) -> tuple[int, int, int]:
    return (min(n, 200), min(p, 300), min(k, 5)) if settings.quick else (n, p, k)


def regression(
    settings: Settings, shape: tuple[int, int, int], rho: float, snr: float, seed: int = 0
) -> tuple[str, Task]:
    n, p, k = sizes(settings, *shape)
    data = datasets.regression(n, p, k, rho=rho, snr=snr, seed=seed)
    return f"Least squares, {n}×{p}, k={k}, AR({rho}), snr {snr}", as_task("squares", data)


def time_peers(task: Task, peers: Sequence[Peer] = PEERS, limit: float = 20) -> list[Entry]:
    with Worker() as worker:
        return [run_peer(worker, peer, task, limit, budget=1.0) for peer in peers]


def loss_check(ours: Entry, other: Entry) -> Check:
    gap = f"{round(ours.loss / other.loss - 1, 6) + 0.0:+.4%}"
    met = no_higher(ours.loss, other.loss)
    return f"{ours.name}'s loss against {other.name}", gap, "no higher", verdict(met)


def speed_check(ours: Entry, peer: Entry, factor: float) -> Check:
    what, target = f"{ours.name}'s speed against {peer.name}", f"≥ {factor}×"
    if peer.note:
        return what, peer.note, target, "not measured"
    ratio = peer.seconds / ours.seconds
    return what, f"{ratio:.2f}×", target, verdict(ratio >= factor)


def passes_check(what: str, passes: float, most: int) -> Check:
    return what, f"{passes:.1f}", f"≤ {most}", verdict(passes <= most)


def usual_checks(ours: Entry, peers: Sequence[Entry], factor: float) -> list[Check]:
    rival = fastest_peer(peers)
    return [loss_check(ours, rival), speed_check(ours, rival, factor)]


def named(peer: Peer, entries: Sequence[Entry]) -> Entry:
    return next(entry for entry in entries if entry.name == peer.name)


def tables(
    title: str, entries: Sequence[Entry], checks: Sequence[Check], method: str = ""
) -> list[Table]:
    """The first entry is Auto's."""
    rows = [
        (
            e.name,
            e.cell(7),
            *([None] * 2 if e.note else [e.seconds, e.seconds / entries[0].seconds]),
        )
        for e in entries
    ]
    names = {entry.name for entry in entries}
    packages = [peer.package for peer in (*PEERS, SKSCOPE_AUTOGRAD) if peer.name in names]
    return [
        Table(title, ("method", "loss", "seconds", "time ÷ Auto's"), rows, packages=packages),
        Table("Targets", ("", "figure", "target", ""), checks, f"{METHOD} {method}".strip()),
    ]


def race(settings: Settings, title: str, task: Task, factor: float) -> list[Table]:
    ours, peers = time_ours(task, settings.device), time_peers(task)
    return tables(title, [ours, *peers], usual_checks(ours, peers, factor))


@benchmark("wide")
def wide(settings: Settings) -> list[Table]:
    """Least squares, 1000×10000."""
    return race(settings, *regression(settings, (1000, 10000, 50), rho=0.5, snr=10), factor=10)


@benchmark("tall")
def tall(settings: Settings) -> list[Table]:
    """Least squares, 100000×400."""
    return race(settings, *regression(settings, (100000, 400, 30), rho=0.9, snr=1), factor=2)


@benchmark("small")
def small(settings: Settings) -> list[Table]:
    """Least squares, 200×1000, where overhead counts."""
    title, task = regression(settings, (200, 1000, 10), rho=0.5, snr=10)
    ours, peers = time_ours(task, settings.device), time_peers(task)
    checks = [loss_check(ours, fastest_peer(peers)), speed_check(ours, named(ABESS, peers), 1)]
    return tables(title, [ours, *peers], checks)


@benchmark("correlated")
def correlated(settings: Settings) -> list[Table]:
    """Least squares on strongly correlated columns, 500×2000."""
    seeds = range(2 if settings.quick else 10)
    titles, tasks = zip(
        *(regression(settings, (500, 2000, 40), 0.9, 10, seed) for seed in seeds), strict=True
    )
    ours = mean_entry([time_ours(task, settings.device, budget=0) for task in tasks])
    with Worker() as worker:
        peers = [mean_entry([run_peer(worker, p, task, limit=20) for task in tasks]) for p in PEERS]
    best = fastest_peer(peers)
    what, gap, *_ = loss_check(ours, best)
    checks = [(what, gap, "≤ −5%", verdict(ours.loss <= 0.95 * best.loss))]
    method = f"Here each method runs once on each of {len(seeds)} seeds, and means are shown."
    return tables(titles[0], [ours, *peers], [*checks, speed_check(ours, best, 1)], method)


@benchmark("logistic")
def logistic(settings: Settings) -> list[Table]:
    """Logistic regression, 2000×10000 (Zhou et al. 2021, example 4)."""
    n, p, k = sizes(settings, 2000, 10000, 100)
    task = as_task("logistic", datasets.logistic(n, p, k, rho=0.5), l2=1e-3)
    ours, peers = time_ours(task, settings.device), time_peers(task, limit=30)
    checks = usual_checks(ours, peers, 5) + usual_checks(ours, [named(ABESS, peers)], 10)
    title = f"Logistic, {n}×{p}, k={k}, AR(0.5), l2=0.001"
    return tables(title, [ours, *peers], list(dict.fromkeys(checks)))


@benchmark("autograd")
def autograd(settings: Settings) -> list[Table]:
    """The problem of `wide`, given as a function to differentiate."""
    title, task = regression(settings, (1000, 10000, 50), rho=0.5, snr=10)

    def solve_function() -> Any:
        X, y = (torch.as_tensor(array, device=settings.device) for array in (task.X, task.y))
        function = tso.Function(lambda coef: (X @ coef - y).var(correction=0) / 2, X[0] * 0)
        return tso.solve(function, task.k)

    timing = timed(solve_function, budget=1.0, device=settings.device)
    coef = timing.value.coef.cpu().numpy()
    ours = Entry("Auto", task.loss(coef, (task.y - task.X @ coef).mean()), timing.seconds)
    peers = time_peers(task, [SKSCOPE_AUTOGRAD], limit=60)
    method = "Both get half the residual's variance as a black box, so the intercept is implicit."
    return tables(f"{title}, by autograd", [ours, *peers], usual_checks(ours, peers, 5), method)


@benchmark("large")
def large(settings: Settings) -> list[Table]:
    """Least squares, 5000×50000 (Huang et al. 2018, §7.2). Needs about 12 GB for the peers."""
    n, p, k = sizes(settings, 5000, 50000, 400)
    data = datasets.sdar_banded(n, p, k, rho=0.4)
    task, device = as_task("squares", data), settings.device
    oracle = Entry("the true support's", task.refit(data.support.numpy()), 0.0)
    X, r = data.X.to(device), data.y.to(device)
    one_pass = timed(partial(torch.matmul, r, X), repeats=7, device=device).seconds
    ours, sdar = (time_ours(task, device, solver, budget=5.0) for solver in (None, "sdar"))
    extra = peak_memory(partial(solve, task, device), device)[0] / task.X.nbytes
    peers = time_peers(task, [OMP, ABESS, L0LEARN], limit=120)
    checks = [
        loss_check(ours, oracle),
        speed_check(ours, fastest_peer(peers), 20),
        ("Auto's extra memory, as a share of X", f"{extra:.1%}", "≤ 20%", verdict(extra <= 0.2)),
        passes_check("Auto's time in passes", ours.seconds / one_pass, 12),
        passes_check("SDAR's time in passes", sdar.seconds / one_pass, 15),
    ]
    del data, task, X
    data = datasets.sdar_banded(n, p, k, rho=0.6)
    task = as_task("squares", data)
    harder = replace(time_ours(task, device, budget=5.0), name="Auto at ρ=0.6")
    checks += [
        loss_check(harder, Entry("the true support's", task.refit(data.support.numpy()), 0.0)),
        passes_check("Auto's time in passes at ρ=0.6", harder.seconds / one_pass, 14),
    ]
    method = (
        f"A pass is one `r @ X`: {one_pass:.3g} s. Memory is the peak of the resident set. "
        "The three slowest peer settings of `wide` are left out."
    )
    return tables(f"Least squares, {n}×{p}, k={k}, ρ=0.4", [ours, sdar, *peers], checks, method)
