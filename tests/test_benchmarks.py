import itertools
import os
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import linear_model, metrics

from benchmarks import __main__ as command
from benchmarks import harness
from benchmarks.harness import Settings, Table, comparison, data, peers
from benchmarks.harness.comparison import Entry
from benchmarks.solve import speed as solve_speed
from torchsparse_opt import datasets

MODULES = {
    "good": """
from benchmarks.harness import Table, benchmark, verdict

@benchmark("one")
def one(settings):
    "The first."
    return Table("T", ["a", "b"], [[0.123456, settings.quick]], "How.", ["pytest"])

@benchmark("judged")
def judged(settings):
    return Table("Targets", ["", "figure", "target", ""], [["speed", 2.5, "≥ 3", verdict(False)]])

@benchmark("absent")
def absent(settings):
    settings.file("nothing.npz")
""",
    "needy": "import a_peer_that_is_not_installed",
    "faulty": """
from benchmarks.harness import benchmark

@benchmark("broken")
def broken(settings):
    return 1 / 0
""",
}


@pytest.fixture
def main(tmp_path, monkeypatch):
    (tmp_path / "suite").mkdir()
    for name, source in {"__init__": "", **MODULES}.items():
        (tmp_path / "suite" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield lambda *argv: command.main(argv, "suite")
    for name in [name for name in sys.modules if name.partition(".")[0] == "suite"]:
        del sys.modules[name]


def test_listing_survives_a_missing_peer(main, capsys):
    assert main("--list") == 0
    out, err = capsys.readouterr()
    assert out.split() == ["absent", "broken", "judged", "one", "The", "first."]
    assert "a_peer_that_is_not_installed" in err


def test_a_failure_is_reported_and_the_rest_still_run(main, capsys):
    assert main("all", "--quick") == 1
    out, err = capsys.readouterr()
    assert "| 0.1235 | True |" in out
    assert f"pytest {pytest.__version__}" in out
    assert "nothing.npz is absent" in out
    assert err.endswith("failed: broken\n")
    assert main("one", "absent") == 0


@pytest.mark.parametrize("argv", [["two"], ["one", "--quick", "--record"]])
def test_bad_command_lines(main, argv):
    with pytest.raises(SystemExit, match="2"):
        main(*argv)


def test_recording_replaces_only_its_own_block(tmp_path):
    def page(one):
        block = "<!-- benchmark: {} -->\n{}\n<!-- /benchmark -->\n".format
        return "<!-- benchmark: open -->\n" + block("one", one) + block("one-more", "kept")

    file = tmp_path / "page.md"
    file.write_text(page("old"))
    assert command.record("one", r"new \1", tmp_path) == [file]
    with pytest.raises(LookupError, match="open"):
        command.record("open", "text", tmp_path)
    assert file.read_text() == page(r"new \1")


def test_targets_are_printed_and_not_recorded(main, monkeypatch, capsys):
    recorded = {}
    monkeypatch.setattr(command, "record", recorded.__setitem__)
    assert main("judged", "--record") == 0
    assert "| 2.5 | ≥ 3 | **missed** |" in capsys.readouterr().out
    assert recorded["judged"].startswith(
        "**Summary**\n\n|  | figure |\n| --- | --- |\n| speed | 2.5 |\n\n<sub>"
    )


def test_the_commit_is_named_and_changed_code_is_marked(tmp_path, monkeypatch):
    def git(*args):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
        return subprocess.check_output(["git", "-C", tmp_path, *identity, *args], text=True)

    monkeypatch.setattr(command, "DOCS", tmp_path / "docs")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path.parent))
    assert command.revision() is None
    git("init", "-q")
    git("commit", "-qm", "Start", "--allow-empty")
    head = git("rev-parse", "--short", "HEAD").strip()
    for folder, expected in ("docs", head), ("torchsparse_opt", f"{head} with changes"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "new").touch()
        assert command.revision() == expected


def test_a_table_without_its_targets_keeps_every_measurement():
    rows = [["peer", 1.0, None], ["ours", 0.5, "≤ 1: met"], ["target", "less: met", None]]
    method = "Of 0.5 s. It is chosen; its target is 1; or 2. Target: no lower. `k` is 3."
    plain = harness.without_targets(Table("T", ["method", "s", "note"], rows, method, ["abess"]))
    kept = [["peer", 1.0], ["ours", 0.5]]
    assert plain == Table(
        "T", ["method", "s"], kept, "Of 0.5 s. It is chosen. `k` is 3.", ["abess"]
    )


def test_every_benchmark_has_a_place_in_the_docs():
    found, unavailable = command.discover()
    assert all(isinstance(error, ModuleNotFoundError) for error in unavailable.values())
    text = "".join(page.read_text("utf-8") for page in harness.DOCS.rglob("*.md"))
    assert "wide" in found
    assert [name for name in found if f"<!-- benchmark: {name} -->" not in text] == []


def test_a_ragged_table_is_refused():
    with pytest.raises(ValueError, match="2 cells"):
        Table("T", ["a", "b"], [[1]]).markdown()


def test_timing_is_the_median_after_a_warm_up_within_the_budget(monkeypatch):
    clock, durations = [0.0], iter([100, 1, 5, 2, 9])

    def call():
        clock[0] += next(durations)
        return clock[0]

    monkeypatch.setattr(harness.core.time, "perf_counter", lambda: clock[0])
    assert harness.timed(call, repeats=9, budget=7) == harness.Timing(2, 108, 3)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_peak_memory_sees_what_was_freed_again():
    peak, total = harness.peak_memory(lambda: np.ones(8_000_000).sum())
    assert total == 8e6
    assert peak == pytest.approx(64e6, rel=0.25)


def test_a_worker_tells_a_time_limit_from_a_crash(forked_workers):
    with harness.Worker() as worker:
        with pytest.raises(ZeroDivisionError):
            worker.call(divmod, 1, 0, limit=60)
        with pytest.raises(harness.TimeLimit, match=r"0\.05 s"):
            worker.call(time.sleep, 600, limit=0.05)
        with pytest.raises(harness.Crash):
            worker.call(os._exit, 1, limit=60)


def test_data_is_densified_and_standardised(tmp_path):
    X = scipy.sparse.csr_array(np.array([[0, 7, 200], [4, 7, 0]], dtype=np.uint8))
    parts = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "shape": X.shape}
    np.savez(tmp_path / "tiny.npz", y=[1, -1], **parts)
    X, y = data.classification(Settings(tmp_path), "tiny")
    assert (X.tolist(), y.tolist()) == ([[-1, 1], [1, -1]], [1, 0])


REGRESSION = comparison.as_task("squares", datasets.regression(60, 7, 3, rho=0.8, snr=1))
BINARY = replace(REGRESSION, family="logistic", y=(REGRESSION.y > 0) * 1.0, l2=0.1)
COUNTS = replace(BINARY, family="poisson", y=np.round(np.abs(REGRESSION.y)))
CLASSES = replace(BINARY, family="multinomial", y=np.digitize(REGRESSION.y, [-1, 1]))
TIMES = replace(
    BINARY, family="cox", y=np.c_[COUNTS.y + 1, np.arange(60) % 4 > 0], l2=0.0, intercept=False
)
SUPPORT = np.array([0, 2, 5])


@pytest.mark.parametrize("task", [BINARY, CLASSES])
def test_the_referee_refits_classifiers_as_scikit_learn_does(task):
    A = task.X[:, SUPPORT]
    model = linear_model.LogisticRegression(C=1 / (60 * task.l2), tol=1e-10).fit(A, task.y)
    loss = metrics.log_loss(task.y, model.predict_proba(A)) + task.l2 / 2 * np.sum(model.coef_**2)
    assert task.refit(SUPPORT) == pytest.approx(loss)


def test_the_referee_refits_counts_as_scikit_learn_does():
    A, y = COUNTS.X[:, SUPPORT], COUNTS.y
    model = linear_model.PoissonRegressor(alpha=0.1, tol=1e-10).fit(A, y)
    loss = metrics.mean_poisson_deviance(y, model.predict(A)) / 2 + 0.05 * np.sum(model.coef_**2)
    assert COUNTS.refit(SUPPORT) == pytest.approx(loss)


def test_the_referee_refits_survival_as_statsmodels_does():
    from statsmodels.duration.hazard_regression import PHReg

    fit = PHReg(TIMES.y[:, 0], TIMES.X[:, SUPPORT], TIMES.y[:, 1], ties="breslow").fit()
    assert TIMES.refit(SUPPORT) == pytest.approx(-fit.llf / 60)


def test_the_referee_enumerates_and_enforces_the_budget():
    every = [REGRESSION.refit(np.array(s)) for s in itertools.combinations(range(7), 3)]
    assert REGRESSION.optimum() == pytest.approx(min(every))
    with pytest.raises(ValueError, match="k is 3"):
        REGRESSION.loss(np.ones(7))


@pytest.mark.parametrize("task", [REGRESSION, BINARY, COUNTS, CLASSES, TIMES])
def test_our_fit_is_of_the_referees_objective(task):
    fit = comparison.solve(task, torch.device("cpu"))
    support = np.flatnonzero(np.atleast_2d(fit.coef.numpy()).any(0))
    assert comparison.loss_of(fit, task) == pytest.approx(task.refit(support))


def test_targets_are_judged_against_the_fastest_peer_with_the_best_loss():
    stopped = Entry("stopped", np.inf, np.inf, "stopped at 20 s")
    entries = [Entry("rough", 2, 0.1), Entry("slow", 1, 9), Entry("fast", 1 + 1e-9, 4), stopped]
    assert comparison.fastest_peer(entries).name == "fast"
    for ours, verdict in [(Entry("Auto", 1, 0.5), "met"), (Entry("Auto", 1.001, 1), "**missed**")]:
        assert [row[-1] for row in solve_speed.usual_checks(ours, entries, 8)] == [verdict] * 2
    assert solve_speed.speed_check(ours, stopped, 8)[-1] == "not measured"


@pytest.mark.optional
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("peer", [*peers.PEERS, peers.SKSCOPE_AUTOGRAD], ids=lambda peer: peer.name)
def test_each_peer_solves_an_easy_problem(peer):
    problem = datasets.regression(100, 30, 3)
    task = comparison.as_task("squares", problem)
    assert min(map(task.refit, peer.supports(task))) == pytest.approx(task.optimum())


def test_a_prefix_names_a_family_of_benchmarks():
    names = ["gpu-solve", "gpu-training", "training", "training-kernels"]
    assert command.matching("gpu", names) == names[:2]
    assert command.matching("training", names) == ["training"]
