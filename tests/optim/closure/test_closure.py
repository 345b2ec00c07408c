import copy
import io
import pickle
import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.operators import Operators
from tests.processes import freeze_heap
from torchsparse_opt import datasets, optim
from torchsparse_opt.objectives.minimize import newton as minimize
from torchsparse_opt.optim.closure.serialization import packed, unpacked

NAMES = ["Auto", "GraSP", "NHTP", "SDAR", "HTP", "OMP", "OMPR", "LocalSearch", "ARHT", "FoBa"]
NAMES += ["PGD"]
DATA = datasets.regression(80, 12, 3, snr=50)
every_optimizer = pytest.mark.parametrize("name", NAMES)
both_styles = pytest.mark.parametrize("backward", [False, True], ids=["returns", "backward"])


def make(name, params, constraint, **options):
    quick = {"ARHT": {"restarts": 1, "tol": 0.6}, "Auto": {"effort": 0.02}}.get(name, {})
    return getattr(optim, name)(params, constraint, **quick, **options)


def seeded(module, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    for param in module.parameters():
        param.data = (0.3 * torch.randn(param.shape, generator=generator)).to(dtype)
    return module


def linear(dtype=torch.float64):
    return seeded(nn.Linear(12, 1), dtype)


def network():
    return seeded(nn.Sequential(nn.Linear(12, 2), nn.Tanh(), nn.Linear(2, 1)))


def squares(model, data=DATA):
    like = next(model.parameters())
    return (model(data.X.to(like))[:, 0] - data.y.to(like) - 3).square().mean() / 2


def styled(loss_fn, backward):
    def closure():
        loss = loss_fn()
        if backward:
            loss.backward()
            return loss.detach()
        return loss

    return closure


def finish(opt, closure):
    for _ in range(200):
        opt.step(closure)
        if opt.converged:
            return
    raise AssertionError("the optimizer did not finish")


def oracle():
    A = torch.cat([DATA.X[:, DATA.support], torch.ones(80, 1)], dim=1)
    solution = torch.linalg.solve(A.T @ A, A.T @ (DATA.y + 3))
    return torch.zeros(12).double().index_copy(0, DATA.support, solution[:3]), solution[3:]


def assert_oracle(model, atol=1e-6):
    weight, bias = oracle()
    assert torch.equal(model.weight[0].cpu() != 0, weight != 0)
    assert_close(model.weight[0].cpu().double(), weight, atol=atol, rtol=0)
    assert_close(model.bias.cpu().double(), bias, atol=atol, rtol=0)


def values(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def nonzeros(*tensors):
    return [int(tensor.count_nonzero()) for tensor in tensors]


@every_optimizer
@both_styles
def test_reaches_the_oracle_through_feasible_falling_steps(name, backward, device):
    model = linear().to(device)
    opt = make(name, model.parameters(), 3)
    assert isinstance(opt, torch.optim.Optimizer)
    assert (opt.converged, opt.status, opt.loss) == (False, None, None)
    losses = []
    while not opt.converged:
        before = squares(model).item()
        assert opt.step(styled(partial(squares, model), backward)).item() == before
        assert model.weight.count_nonzero() <= 3
        assert opt.loss == pytest.approx(squares(model).item(), rel=1e-12)
        losses.append(opt.loss)
    assert losses == pytest.approx(sorted(losses, reverse=True), rel=1e-12)
    assert opt.status.converged
    assert_oracle(model)


@every_optimizer
@pytest.mark.filterwarnings("ignore::torchsparse_opt.ConvergenceWarning")
def test_steps_are_the_iterations_of_solve(name):
    data = datasets.logistic(40, 8, 4, rho=0.8)

    def loss(x):
        return nn.functional.binary_cross_entropy_with_logits(data.X @ x, data.y) + x @ x / 100

    x = nn.Parameter(torch.zeros(8).double())
    opt = make(name, [x], 3, max_iter=6)
    expected = tso.solve(tso.Function(loss, x), 3, opt.solver, tol=opt.tol, max_iter=6, init=x)
    for _ in range(expected.n_iter):
        assert not opt.converged
        opt.step(lambda: loss(x))
    assert opt.status is expected.status
    assert_close(x.detach(), expected.coef)


@both_styles
def test_creates_no_tensor_without_a_device(backward, device):
    model = seeded(nn.Sequential(nn.Linear(12, 2), nn.Linear(2, 1))).to(device)
    opt = optim.HTP(model.parameters(), tso.TopK(2, upper=5.0), scope="tensor")
    with device_guard():
        opt.step(styled(partial(squares, model), backward))
    assert max(nonzeros(model[0].weight, model[1].weight)) <= 2


@pytest.mark.parametrize("name", [name for name in NAMES if name != "OMP"])
def test_regrowth(name):
    x = nn.Parameter(torch.tensor([1.0, 0, 0]))
    opt = make(name, [x], 1)
    finish(opt, lambda: (x - torch.tensor([0, 0, 5.0])).square().sum())
    assert_close(x.detach(), torch.tensor([0, 0, 5.0]))


def test_omp_does_not_start_a_deep_network_at_its_saddle():
    model = network()
    optim.OMP(model.parameters(), 24).step(partial(squares, model))
    assert squares(model) < DATA.y.var() / 4


@pytest.mark.parametrize("k", [32, 5, 1])
def test_a_global_budget_keeps_the_best_of_all_tensors(k):
    goals = torch.arange(1.0, 33).view(2, 4, 4) * torch.tensor([1, 0.001])[:, None, None]
    a, b = (nn.Parameter(torch.ones(4, 4)) for _ in range(2))
    opt = optim.NHTP([a, b], k)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        finish(opt, lambda: (torch.stack([a, b]) - goals).square().sum())
    assert_close(torch.stack([a, b]).detach(), tso.TopK(k).project(goals))
    assert ["no weights" in str(w.message) for w in caught] == [True] * (k < 17)


def test_scope_and_group_overrides():
    goal = torch.tensor([[-4.0, 3], [2, 1]]).double()
    a, b, c, d = (nn.Parameter(torch.zeros_like(goal)) for _ in range(4))
    e, f = (nn.Parameter(torch.zeros(4).double()) for _ in range(2))
    groups = [
        {"params": [a, b, e]},
        {"params": [c], "constraint": None},
        {"params": [d], "constraint": tso.TopK(1, lower=0, upper=2.5, keep=[3])},
        {"params": [f], "constraint": tso.NM(1, 2)},
    ]
    tensors = [a, b, c, d, e, f]
    opt = make("Auto", groups, 1, scope="tensor")
    finish(opt, lambda: sum((t.view(2, 2) - goal).square().sum() for t in tensors))
    one, whole = [-4, 0, 0, 0], [-4, 3, 2, 1]
    expected = torch.tensor([one, one, whole, [0, 2.5, 0, 1], whole, [-4, 0, 2, 0]])
    assert_close(torch.stack([t.detach().flatten() for t in tensors]), expected.double())


def test_exchanges_stay_within_each_tensor():
    a, b = nn.Parameter(torch.tensor([[1.0, 0]])), nn.Parameter(torch.tensor([[0.0, 1]]))
    opt = optim.OMPR([a, b], 1, scope="tensor")
    finish(opt, lambda: (torch.cat([a, b]) - torch.tensor([[8, 9], [2, 1]])).square().sum())
    assert_close(torch.cat([a, b]).detach(), torch.tensor([[0.0, 9], [2, 0]]))


@both_styles
def test_frozen_unused_and_tied_tensors(backward):
    model, frozen, unused = linear(), torch.ones(2, 2), nn.Parameter(torch.full((2, 2), 9.0))
    with pytest.warns(UserWarning, match="duplicate"):
        opt = optim.HTP([unused, frozen, model.weight, model.bias, model.weight], 3)
    finish(opt, styled(lambda: squares(model) * frozen.mean(), backward))
    assert_oracle(model)
    assert (unused == 9).all()
    assert (frozen == 1).all()
    assert [row.role for row in opt.report()] == ["unused", "frozen", "constrained", "free"]


def test_an_unused_tensor_may_not_shift_the_indices_of_a_constraint():
    unused, used = (nn.Parameter(torch.ones(2, 2)) for _ in range(2))
    with pytest.raises(ValueError, match="no gradient"):
        optim.HTP([unused, used], tso.TopK(1, keep=[0])).step(lambda: used.square().sum())


@both_styles
def test_sparse_gradients_and_mixed_dtypes(backward):
    table = seeded(nn.Embedding(4, 2, sparse=True), torch.float32)
    shift = nn.Parameter(torch.zeros(2).double())
    goal = torch.tensor([[1.0, 1], [6, 7], [1, 1], [1, 1]])
    opt = optim.GraSP([table.weight, shift], tso.Groups(1, dim=0))
    finish(opt, styled(lambda: (table(torch.arange(4)) + shift - goal).square().sum(), backward))
    assert_close(table.weight.detach(), goal - 1, atol=1e-3, rtol=0)
    assert (table.weight.dtype, shift.dtype) == (torch.float32, torch.float64)


@both_styles
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-3), (torch.bfloat16, 0.05)])
def test_narrow_dtypes(backward, dtype, atol):
    model = linear(dtype)
    finish(make("Auto", model.parameters(), 3), styled(partial(squares, model), backward))
    assert model.weight.dtype == dtype
    assert_oracle(model, atol)


@both_styles
@pytest.mark.parametrize("inside", [False, True])
def test_autocast(backward, inside):
    model = linear(torch.float32)

    def loss():
        with torch.autocast("cpu", enabled=inside or torch.is_autocast_enabled("cpu")):
            output = model(DATA.X.float())[:, 0]
        assert output.dtype == torch.bfloat16
        return (output.float() - DATA.y.float() - 3).square().mean()

    with torch.autocast("cpu", enabled=not inside):
        finish(optim.HTP(model.parameters(), 3), styled(loss, backward))
    assert_oracle(model, atol=0.05)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_autograd_mode(mode):
    model = linear()
    opt = optim.SDAR(model.parameters(), 3)
    with mode():
        finish(opt, partial(squares, model))
    assert_oracle(model)


def test_a_compiled_model_has_no_second_derivative_and_needs_none():
    model = linear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # torch's own, on import
        compiled = torch.compile(model, backend="aot_eager")
        finish(optim.HTP(compiled.parameters(), 3), partial(squares, compiled))
    assert_oracle(model)
    freeze_heap()  # or each later test would search what the compiler has imported


def test_a_closure_may_use_function_transforms():
    x = nn.Parameter(torch.zeros(3))
    slope = torch.func.grad(lambda x: (x - torch.tensor([1.0, 3, 2])).square().sum())
    finish(optim.OMP([x], 1), lambda: slope(x).square().sum())
    assert_close(x.detach(), torch.tensor([0.0, 3, 0]))


def test_accumulation_in_the_closure_and_gradients_left_as_they_were():
    model = linear()
    opt = optim.NHTP(model.parameters(), 3)
    model.bias.grad = earlier = torch.ones(1).double()

    def closure():
        opt.zero_grad(set_to_none=False)
        total = 0.0
        for X, y in zip(DATA.X.split(20), DATA.y.split(20), strict=True):
            loss = (model(X)[:, 0] - y - 3).square().sum()
            loss.backward()
            total += loss.item()
        return total

    finish(opt, closure)
    assert_oracle(model)
    assert model.weight.grad is None
    assert model.bias.grad is earlier
    assert earlier == 1


@pytest.mark.parametrize(("name", "backward"), [("Auto", False), ("NHTP", False), ("HTP", True)])
def test_a_large_support_is_solved_without_its_hessian(name, backward):
    k = minimize.MAX_CHOLESKY_SIZE + 100
    goal = torch.linspace(1, 2, 2 * k).double()
    x = nn.Parameter(goal / 2)
    closure = styled(lambda: (x - goal).square().sum() + (x - goal)[k:].sum() ** 2 / k, backward)
    with Operators() as seen:
        finish(make(name, [x], k), closure)
    assert not [shape for shape in seen.shapes if sum(side >= k / 2 for side in shape) > 1]
    assert_close(x.detach(), tso.TopK(k).project(goal))


HARD = datasets.regression(30, 12, 6, rho=0.9, snr=2, seed=1)


def trajectory(name, backward, dtype, between):
    model = linear(dtype)
    opt, seen = make(name, model.parameters(), 2, seed=3), []
    for _ in range(5):
        opt.step(styled(partial(squares, model, HARD), backward))
        seen.append((values(model).tolist(), opt.status))
        model, opt = between(model, opt)
    return seen


def through_a_checkpoint(model, opt):
    file = io.BytesIO()
    torch.save([model.state_dict(), opt.state_dict()], file)
    weights, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    model = linear(model.weight.dtype)
    opt = type(opt)(model.parameters(), 2)
    model.load_state_dict(weights)
    opt.load_state_dict(state)
    return model, opt


@pytest.mark.parametrize(
    ("name", "backward", "dtype"),
    [*((name, False, torch.float32) for name in NAMES), ("NHTP", True, torch.bfloat16)],
)
@pytest.mark.filterwarnings("ignore::torchsparse_opt.ConvergenceWarning")
def test_resume_is_bit_identical(name, backward, dtype):
    run = partial(trajectory, name, backward, dtype)
    assert run(through_a_checkpoint) == run(lambda *both: both)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_goes_on_alone(clone):
    model = linear()
    opt = optim.OMP(model.parameters(), 3)
    torch.optim.lr_scheduler.StepLR(opt, 100)
    opt.step(partial(squares, model))
    twin, twin_opt = clone((model, opt))
    finish(twin_opt, partial(squares, twin))
    assert_oracle(twin)
    assert (nonzeros(model.weight), opt.converged) == ([1], False)


@pytest.mark.parametrize("renamed", ["class", "field"])
def test_a_state_of_another_release_restarts_from_the_saved_model(renamed):
    model = linear()
    opt = optim.OMP(model.parameters(), 3)
    opt.step(partial(squares, model))
    saved = opt.state_dict()
    record = saved["param_groups"][0]["budget"]
    contents = unpacked(record["search"])
    members = contents["search"]["run"]["members"]
    tag, (name, fields) = members["state"]
    older = (name + "V0", fields) if renamed == "class" else (name, {"old": fields["point"]})
    members["state"] = tag, older
    record["search"] = packed(contents)
    opt.load_state_dict(saved)
    opt.step(partial(squares, model))
    assert nonzeros(model.weight) == [2]


def test_foreign_checkpoints_are_refused():
    opt = optim.NHTP(linear().parameters(), 3)
    newer = opt.state_dict()
    newer["param_groups"][0]["budget"]["format"] += 1
    for state, message in [
        (newer, "newer"),
        (optim.NHTP(nn.Linear(5, 1).parameters(), 3).state_dict(), "another model"),
        (optim.HTP(linear().parameters(), 3).state_dict(), "of HTP, not of NHTP"),
        (optim.IHT(linear().parameters(), 3).state_dict(), "not of NHTP"),
        (torch.optim.SGD(linear().parameters()).state_dict(), "another kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(state)


def test_each_hook_fires_once():
    model, calls = linear(), []
    opt = optim.SDAR(model.parameters(), 3)
    opt.register_step_pre_hook(lambda *_: calls.append("before"))
    opt.register_step_post_hook(lambda *_: calls.append(nonzeros(model.weight)))
    opt.register_state_dict_post_hook(lambda *_: calls.append("saved"))
    opt.register_load_state_dict_post_hook(lambda *_: calls.append("loaded"))
    opt.step(partial(squares, model))
    opt.load_state_dict(opt.state_dict())
    assert calls == ["before", [3], "saved", "loaded"]


def test_a_scheduler_attaches_and_is_said_to_have_no_effect():
    model = linear()
    opt = optim.OMP(model.parameters(), 3)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.5)
    opt.step(partial(squares, model))
    scheduler.step()
    with pytest.warns(UserWarning, match="lr has no effect"):
        finish(opt, partial(squares, model))
    assert_oracle(model)


def test_any_change_between_steps_restarts_the_search():
    x, goal = nn.Parameter(torch.zeros(3)), torch.tensor([1.0, 3, 2])
    extra = nn.Parameter(torch.zeros(1, 2))
    opt = optim.HTP([x], 1)

    def settle():
        finish(opt, lambda: (x - goal).square().sum() + (extra - 4).square().sum())
        return pytest.approx(x.tolist() + extra[0].tolist(), abs=1e-4)

    assert settle() == [0, 3, 0, 0, 0]
    goal[0] = 5
    assert settle() == [5, 0, 0, 0, 0]
    x.data.fill_(1)
    assert settle() == [5, 0, 0, 0, 0]
    opt.constraint = tso.TopK(3)
    assert settle() == [5, 3, 2, 0, 0]
    with pytest.raises(ValueError, match="scope"):
        opt.add_param_group({"params": [extra], "scope": "all"})
    opt.add_param_group({"params": [extra]})
    assert not opt.converged
    assert settle() == [5, 0, 0, 4, 4]


def test_a_limit_ends_the_loop_with_a_warning():
    model = linear()
    opt = optim.OMP(model.parameters(), 3, max_iter=2)
    with pytest.warns(tso.ConvergenceWarning, match="max_iter") as caught:
        finish(opt, partial(squares, model))
    assert caught[0].filename == __file__
    opt.step(partial(squares, model))
    assert (opt.status, nonzeros(model.weight)) == (tso.Status.MAX_ITER, [2])


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt, None])
def test_a_failed_step_changes_nothing(failure):
    model, calls = linear(), []
    opt = optim.OMP(model.parameters(), 3)
    opt.step(partial(squares, model))
    before = values(model)

    def closure():
        calls.append(None)
        if failure and len(calls) == 4:
            raise failure
        return squares(model) * (1 if failure else torch.nan)

    with pytest.raises(failure or ValueError):
        opt.step(closure)
    assert torch.equal(values(model), before)
    finish(opt, partial(squares, model))
    assert_oracle(model)


@both_styles
@pytest.mark.filterwarnings("ignore::torchsparse_opt.ConvergenceWarning")
def test_a_loss_that_is_nan_outside_a_ball(backward):
    x = nn.Parameter(torch.zeros(3).double())
    goal = torch.tensor([0.0, 5, 1])
    closure = styled(lambda: (x - goal).square().sum() + 0 * (4 - x @ x).sqrt(), backward)
    finish(optim.HTP([x], 1), closure)
    assert nonzeros(x) == [1]
    assert 1 < x[1] <= 2


def test_a_non_finite_gradient_keeps_the_support():
    x = nn.Parameter(torch.tensor([0.0, 2, 0]))
    opt = optim.GraSP([x], 1)
    with pytest.warns(tso.ConvergenceWarning, match="non-finite"):
        opt.step(lambda: x.sqrt().sum())
    assert x.tolist() == [0, 2, 0]


def test_grad_scaler_is_refused():
    model = linear(torch.float32)
    opt, scaler = optim.NHTP(model.parameters(), 3), torch.amp.GradScaler("cpu")

    def closure():
        loss = squares(model)
        scaler.scale(loss).backward()
        return loss

    with pytest.raises(ValueError, match="GradScaler"):
        opt.step(closure)
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(opt, closure)
    assert torch.equal(values(model), values(linear(torch.float32)))
    finish(opt, partial(squares, model))
    assert_oracle(model, atol=1e-3)


def clipped(model):
    loss = squares(model)
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.1)
    return loss


@pytest.mark.parametrize(
    ("loss_fn", "error", "message"),
    [
        (lambda model: None, TypeError, "must return the loss"),
        (lambda model: model(DATA.X), ValueError, "scalar"),
        (lambda model: squares(model).item(), ValueError, "does not depend"),
        (lambda model: model.bias.square().sum(), ValueError, "does not depend"),
        (lambda model: squares(model) + torch.rand(()), ValueError, "dropout"),
        (clipped, ValueError, "clipping"),
    ],
)
def test_bad_closures(loss_fn, error, message):
    model = linear()
    with pytest.raises(error, match=message):
        optim.Auto(model.parameters(), 3).step(partial(loss_fn, model))
    assert torch.equal(values(model), values(linear()))


def test_bad_arguments():
    params = list(network().parameters())
    complex_ = nn.Parameter(torch.zeros(2, dtype=torch.complex64))
    for build, message in [
        (lambda: optim.NHTP(params, 0.5), "sparsity"),
        (lambda: optim.NHTP(params, 3, lr=0.1), "no option 'lr'"),
        (lambda: optim.NHTP(params, 3, max_iter=0), "max_iter"),
        (lambda: optim.NHTP(params[1::2], 3), "constrains nothing"),
        (lambda: optim.NHTP([*params, complex_], 3), "real"),
        (lambda: optim.HTP(params, tso.TopK(3, radius=1), scope="tensor"), "radius"),
        (lambda: optim.NHTP(params, 3).step(), "needs a closure"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            build()


@pytest.mark.parametrize("in_group", [False, True])
def test_a_changed_budget_is_no_longer_converged(in_group):
    model = linear()
    optimizer = tso.optim.NHTP([model.weight], 8)
    for k in 8, 4, 2:
        settings = optimizer.param_groups[0] if in_group else vars(optimizer)
        settings["constraint"] = tso.TopK(k)
        while not optimizer.converged:
            optimizer.step(lambda: squares(model))
        assert model.weight.count_nonzero() == k
