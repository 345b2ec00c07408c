"""The papers' solvers beside skscope's solvers of the same names."""

from functools import partial

import numpy as np

from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.harness.comparison import fastest_peer, no_higher, run_peer, time_ours
from benchmarks.harness.peers import Peer
from benchmarks.harness.reference import Task
from benchmarks.harness.worker import Worker
from benchmarks.solve.speed import METHOD, regression

# Our name, skscope's class, and the steps that it may choose from (1 suits unit columns).
RIVALS = (
    ("GraSP", "GraspSolver", [None]),
    ("HTP", "HTPSolver", [1.0, 0.5]),
    ("IHT", "IHTSolver", [1.0, 0.5]),
    ("OMP", "OMPSolver", [None]),
)


def _supports(kind: str, step: float | None, task: Task) -> list[np.ndarray]:
    """Least squares with a written gradient and a loss that skips zeros: quicker than JAX."""
    import skscope

    n, p = task.X.shape
    columns = np.vstack([task.X.T, np.ones(n)])

    def residual(coef: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(coef)
        return coef[used] @ columns[used] - task.y

    options = {} if step is None else {"step_size": step}
    solver = getattr(skscope, kind)(p + 1, task.k + 1, n, preselect=[p], **options)
    coef = solver.solve(
        lambda coef: float(np.mean(residual(coef) ** 2) / 2),
        gradient=lambda coef: columns @ residual(coef) / n,
    )
    return [np.flatnonzero(coef[:p])]


@benchmark("namesakes")
def namesakes(settings: Settings) -> Table:
    """GraSP, HTP, IHT and OMP against skscope's, on the problem of `wide`."""
    title, task = regression(settings, (1000, 10000, 50), rho=0.5, snr=10)
    ours = [time_ours(task, settings.device, name.lower()) for name, *_ in RIVALS]
    rows = []
    with Worker() as worker:
        for entry, (name, kind, steps) in zip(ours, RIVALS, strict=True):
            peers = [Peer(kind, "skscope", partial(_supports, kind, step)) for step in steps]
            peer = fastest_peer([run_peer(worker, peer, task, limit=60) for peer in peers])
            ratio = peer.seconds / entry.seconds
            met = verdict(ratio >= 5 and no_higher(entry.loss, peer.loss))
            figures = [None] * 3 if peer.note else [peer.seconds, f"{ratio:.1f}×", met]
            rows.append([name, entry.cell(7), peer.cell(7), entry.seconds, *figures])
    columns = ("", "loss", "skscope's", "seconds", "skscope's", "speed-up", "≥ 5×, loss no higher")
    method = f"{METHOD} skscope has a written gradient, and the better of two step sizes."
    return Table(title, columns, rows, method, ["skscope"])
