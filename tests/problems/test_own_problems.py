import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from models import A, Law, awkward, least_slider_cost, linear_quadratic, play, riccati, slider
from scipy.optimize import minimize

import fbsde_gym
from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, MPCAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.tracing.program import ON_NUMPY


def in_place(x, t):
    x += 1
    return x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x, t: x[..., :1]}, r"f must give shape \(\.\.\., 2\).*gives \(\.\.\., 1\)"),
        ({"f": lambda x, t: namespace(x).stack([x[..., 0], x[..., 1]])}, r"f must give shape.*axis=-1"),
        ({"f": lambda x: x}, r"f\(x, t\) must give shape \(\.\.\., 2\).*TypeError"),
        ({"f": lambda x, t: x * np.nan}, "f is NaN"),
        ({"f": in_place}, "f changes x in place"),
        ({"f": lambda t, x: -x}, r"f is called as f\(x, t\), so its parameter 'x' would be given the time"),
        ({"f": lambda t, y: y @ A.T}, "'t' would be given the state"),
        ({"f": lambda x, u: u - x}, "'u' would be given the time.*Problem.general"),
        ({"f": lambda x, k=3.0: -k * x}, "'k' would be given the time. Put k after"),
        ({"q": lambda x, action: (x**2).sum(-1) + action**2}, "'action' would be given the time"),
        ({"constraint": lambda x, u: abs(u) - 1}, "A plain limit on the control is u_bounds"),
        ({"start": lambda count, rng: rng.normal(size=(count, 2))}, r"start is called as start\(rng, count\)"),
        ({"G": np.ones(2)}, r"G must give shape \(\.\.\., 2, m\)"),
        ({"Sigma": lambda x, t: np.ones((3, 2))}, r"Sigma must give shape \(\.\.\., 2, v\)"),
        ({"u_bounds": (1, -1)}, "each low must be under its high"),
        ({"u_bounds": 3}, r"u_bounds must be a pair"),
        ({"u_bounds": (0, 1), "u_max": 1, "R": 1}, "u_max or u_bounds, not both"),
        ({"start": lambda rng, count: rng.normal(size=count)}, r"start\(rng, 3\) must give shape \(3, 2\)"),
        ({"state_limit": 1}, "within state_limit"),
        ({"constraint": lambda x, t: x[..., None]}, r"constraint must give shape \(\.\.\.\) or"),
        ({"q": lambda x: (x**2).sum()}, "q must give shape.*mixes"),
        ({"g": lambda x: x**2}, r"g must give shape \(\.\.\.\)"),
        ({"g": lambda x: None}, r"g\(x\) must give shape \(\.\.\.\)"),
        ({"R": [[1, 2], [2, 1]]}, "R must be symmetric and positive definite"),
        ({"R": np.eye(3)}, r"R must have shape \(2, 2\)"),
        ({"u_max": 1.0}, "R must be diagonal"),
        ({"u_max": [1, 2, 3], "R": 1}, r"u_max must have shape \(2,\)"),
        ({"horizon": 1.01}, "multiple of dt"),
        ({"dt": 1e-9}, "over the limit"),
        ({"x0": [[1, 2]]}, "x0 must be one state"),
        ({"horizen": 1}, "Did you mean 'horizon'"),
    ],
)
def test_a_mistake_is_named_when_the_problem_is_built(changes, message):
    with pytest.raises(ValueError, match=message):
        linear_quadratic(**changes)


@pytest.mark.parametrize("drift", [lambda t, x, u: u - x, lambda x, t, u: u - x, lambda u, x, t: u - x])
def test_a_general_drift_in_another_order_is_refused(drift):
    with pytest.raises(ValueError, match=r"drift is called as drift\(x, u, t\)"):
        Problem.general(drift=drift, diffusion=0, cost=0, g=0, control_dim=1, x0=[1.0], horizon=1, dt=0.1)


@pytest.mark.parametrize("f", [lambda u, t: -u, lambda x, u: -x, lambda T, s=0.0: -T, lambda x, t, k=1: -k * x])
def test_names_that_mislead_nobody_are_accepted(f):
    assert linear_quadratic(f=f).f([1.0, 2.0], 0.5).tolist() == [-1, -2]


@pytest.mark.parametrize("kind", [FBSDEAgent, ILQRAgent, MPCAgent, DPAgent])
@pytest.mark.parametrize(
    "changes",
    [{"u_bounds": (-1e6, 1e6)}, {"u_bounds": (-50, 1e9)}, {"G": [[1.0, 1.0]], "u_bounds": ([-50, 0], [50, 0])}],
    ids=["remote", "one remote", "locked"],
)
@pytest.mark.slow
def test_a_remote_bound_or_a_locked_control_changes_nothing(kind, changes):
    problem = slider(Sigma=0.01, **changes)
    result = evaluate(kind(problem).learn(), problem, 64)
    assert result.mean_cost == pytest.approx(least_slider_cost(), rel=0.005)
    assert not result.controls[..., 1:].any()


def test_a_registered_problem_is_a_single_and_a_batched_environment():
    fbsde_gym.register("Awkward-v0", awkward())
    single, batched = gym.make("Awkward-v0", noise_scale=2), gym.make_vec("Awkward-v0", 3, noise_scale=2)
    single.reset(seed=6)
    batched.reset(seed=5)
    for _ in range(20):
        np.testing.assert_allclose(single.step([1, -3])[1], batched.step([[1, -3]] * 3)[1][1])
    x = np.ones(3)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(single)).unwrapped.problem.Sigma(x), 2 * awkward().Sigma(x))


@pytest.mark.slow
def test_an_awkward_problem_trains_without_tuning_and_reloads(tmp_path):
    problem = awkward()
    agent = FBSDEAgent(problem, engine="compiled").learn()
    result = evaluate(agent, problem, 4096)
    assert result.mean_cost <= 1.002 * evaluate(ILQRAgent(problem).learn(), problem, 4096).mean_cost
    assert agent.value == pytest.approx(result.mean_cost, rel=0.01)
    assert math.isnan(result.success_rate)

    agent.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="Pass the problem in again"):
        FBSDEAgent.load(tmp_path / "agent")
    with pytest.raises(ValueError, match=r"another task.*differs in q"):
        FBSDEAgent.load(tmp_path / "agent", awkward(q=0.0))
    assert evaluate(FBSDEAgent.load(tmp_path / "agent", awkward()), problem, 4096).mean_cost == result.mean_cost


class Drift(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, bias=False)
        self.layer.weight.data = torch.tensor(A, dtype=torch.float32)

    def forward(self, x, t):
        return self.layer(x)


DRIFT = Drift()


def branching(x, t):
    return x @ A.T if (abs(x) < 1e6).all() else 0 * x


@pytest.mark.parametrize(
    "f", [DRIFT, DRIFT.layer, lambda x, t: DRIFT(x, t), lambda x, t: x @ A.T + 0 * math.sin(t), branching]
)
def test_any_way_to_write_a_drift_gives_the_same_answers(f, capsys):
    plain, problem = linear_quadratic(), linear_quadratic(f=f)
    agent = FBSDEAgent(problem).learn(10)
    assert (
        "torch engine, as the compiled one does not apply: f cannot be traced: it branches" in capsys.readouterr().err
    ) == (f is branching)
    assert agent.value == pytest.approx(FBSDEAgent(plain).learn(10).value, rel=1e-3)
    assert play(SDEEnv(problem), agent.predict)[2] == pytest.approx(play(SDEEnv(plain), agent.predict)[2], rel=1e-4)
    assert ILQRAgent(problem).learn().nominal_cost == pytest.approx(ILQRAgent(plain).learn().nominal_cost, rel=1e-4)
    assert DRIFT.layer.weight.grad is None


@pytest.mark.parametrize(
    "kind", ["Tanh", "ReLU", "LeakyReLU", "ELU", "Softplus", "Sigmoid", "SiLU", "Mish", "GELU", "LayerNorm"]
)
def test_a_torch_network_is_traced_with_its_products_whole(kind):
    nn, x = torch.nn, np.random.default_rng(0).normal(size=(2, 5))
    layers = [
        nn.Linear(2, 9),
        getattr(nn, kind)(*[9] * (kind == "LayerNorm")),
        nn.Linear(9, 9),
        nn.Dropout(),
        nn.Linear(9, 2),
    ]
    problem = linear_quadratic(f=nn.Sequential(*layers).eval())
    program = problem.f.program(0.0)
    np.testing.assert_allclose(program.run(x, [], ON_NUMPY), problem.f(x.T).T, atol=1e-6)
    assert [matrix.shape for matrix in program.matrices] == [(9, 9)]


@pytest.mark.parametrize(("length", "force", "money"), [(1e8, 1e-3, 1e12), (1e-8, 1e6, 1e-14)])
@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.slow
def test_units_do_not_matter(length, force, money, warm_start):
    base, units = awkward(u_max=None, u_bounds=(-1, [2, 0.3])), np.array([length, 1, 1 / length])
    problem = base.replace(
        f=lambda x, t: base.f(x / units, t) * units,
        G=lambda x, t: base.G(x / units, t) * units[:, None] / force,
        Sigma=lambda x, t: base.Sigma(x / units, t) * units[:, None],
        q=lambda x: money * base.q(x / units),
        g=lambda x: money * base.g(x / units),
        R=base.R * money / force**2,
        x0=base.x0 * units,
        u_bounds=base.u_bounds * force,
    )
    agents = [FBSDEAgent(p, warm_start=warm_start).learn(None if warm_start else 1200) for p in (problem, base)]
    ours, expected = (evaluate(agent, agent.problem, 512) for agent in agents)
    assert ours.mean_cost == pytest.approx(money * expected.mean_cost, rel=0.005)


def test_a_plan_that_rides_its_bounds_is_matched_at_once_and_then_beaten():
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, -3.3, 0, 0]])
    crane = Problem(
        f=lambda x, t: x @ A.T,
        G=[[0], [0], [1], [-1 / 3]],
        Sigma=[[0], [0], [0], [0.04]],
        q=lambda x: x**2 @ np.array([1, 30, 0, 0]),
        g=lambda x: x**2 @ np.array([20, 600, 20, 180]),
        R=0.5,
        u_bounds=(-1, 1),
        x0=[-5, 0, 0, 0],
        horizon=7.0,
        dt=0.05,
    )
    first, last = (FBSDEAgent(crane).learn(iterations).diagnosis.costs for iterations in (1, None))
    assert first["policy"] < 1.0001 * first["plan"]
    assert last["policy"] < 0.998 * last["plan"]


def test_a_guessed_action_box_cuts_off_nothing():
    problem = Problem(f=0, G=1, Sigma=0, q=lambda x: x[..., 0] ** 2, g=0, R=1e-7, x0=[1], horizon=1, dt=1e-3)
    kick = problem.replace(f=lambda x, t: -300 * x, R=1e-6)
    result = evaluate(FBSDEAgent(kick).learn(1), kick, 1)
    assert np.abs(result.controls).max() > 1.3 * kick.action_limit[0]
    assert result.mean_cost == pytest.approx(ILQRAgent(kick).learn().nominal_cost, rel=1e-4)


def test_the_bounded_law_minimises_the_hamiltonian_under_a_full_r():
    problem, gradient = linear_quadratic(u_bounds=([-1, -np.inf], [np.inf, 0.5])), np.array([2.0, -1.0])
    best = minimize(
        lambda u: problem.control_cost(u) + gradient @ u, [0, 0], bounds=[(-1, None), (None, 0.5)], tol=1e-12
    )
    np.testing.assert_allclose(problem.control_for_price(gradient), best.x, atol=1e-6)
    np.testing.assert_allclose(problem.control_for_price([2.0, 0.5]), [-1, -0.75], atol=1e-9)


def test_a_diverged_episode_is_charged_for_each_step_that_is_left_in_training_too():
    problem = Problem(
        f=[10], G=1, Sigma=0, q=lambda x, t: t * x[..., 0], g=1, R=1, x0=[0], horizon=1, dt=0.25, state_limit=4
    )
    expected = 0.25 * (0.25 * 2.5 + 0.5 * 4 + 0.75 * 4) + 1
    assert evaluate(Law(lambda o: 0 * o[:, :1]), problem, 1).mean_cost == pytest.approx(expected)
    assert FBSDEAgent(problem).value_at([0.0]) == pytest.approx(expected, rel=1e-3)


def test_any_distribution_of_starts():
    problem = linear_quadratic(start=lambda rng, count: rng.choice([-2.0, 3.0], (count, 2)))
    P, offsets, _ = riccati()
    assert set(evaluate(Law(lambda o: 0 * o[:, :2]), problem, 32).states[:, 0].ravel()) == {-2, 3}
    assert FBSDEAgent(problem).learn().value == pytest.approx(
        0.5 * (P[0] * [[6.5, 0.25], [0.25, 6.5]]).sum() + offsets[0], rel=0.01
    )


def test_a_model_in_plain_numpy_keeps_its_gradient_in_torch():
    problem = linear_quadratic(f=lambda x, t: np.stack([np.sin(x[..., 1]), x[..., 0]], axis=-1) * np.array([2.0, 3.0]))
    jacobian = torch.autograd.functional.jacobian(problem.f, torch.tensor([0.0, 1.0]))
    np.testing.assert_allclose(jacobian, [[0, 2 * np.cos(1)], [3, 0]], rtol=1e-6)


def test_the_typical_control_costs_as_much_as_doing_nothing_however_many_controls():
    for m in (1, 25):
        p = Problem(f=np.zeros(m), G=np.eye(m), Sigma=np.eye(m), q=3, g=2, R=0.5, x0=np.zeros(m), horizon=2, dt=0.5)
        assert p.control_cost(p.u_scale) * p.horizon == pytest.approx(3 * 2 + 2)
