"""The actor-critic search, its windows, and its place as a second opinion."""

import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from models import awkward, linear_quadratic, slider

from fbsde_gym import DPAgent, FBSDEAgent, Problem, evaluate, namespace
from fbsde_gym.control.heads import choose_head, output_count
from fbsde_gym.control.networks import Architecture, Network, folded
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.planning.plans import Planner
from fbsde_gym.solver.diagnosis.replanning import saving_by_unused_plans
from fbsde_gym.solver.engines import GROUP
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.initialisers.actor_critic.critic import Critic
from fbsde_gym.solver.initialisers.actor_critic.exploration import explore
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.state import undeclared_angles

PLAIN = RolloutParameters()


def random_policy(problem, kind, stride=1):
    rng, head = np.random.default_rng(0), choose_head(problem)
    shape = Architecture(kind, (6, 5), problem.state_dim, output_count(problem, head), problem.steps, False, stride)
    policy = initial_policy(problem, head, shape, rng)
    policy.weights[:] += rng.normal(0, 0.3, shape.size)
    return replace(policy, center=rng.normal(size=policy.center.shape)), head


@pytest.mark.parametrize(("kind", "stride"), [("mlp", 1), ("fc", 3)])
def test_windows_add_up_to_the_whole_path_and_the_engines_agree_on_their_gradient(kind, stride):
    problem = awkward(dt=0.1, horizon=1.2)
    policy, head = random_policy(problem, kind, stride)
    fbsde, rng = Windowed(problem, head), np.random.default_rng(1)
    compiled = CompiledEngine(fbsde, policy.architecture, 1, np.float64)
    starts, noise, _ = Sampler(fbsde, rng).draw(GROUP)
    whole, carries = compiled.forward(policy, starts, noise, PLAIN).J, compiled.paths()[0]

    first_steps = np.array([8, 0, 4])
    starts = np.hstack([carries[k, : problem.state_dim] for k in first_steps])
    noise = np.concatenate([noise[k : k + 4] for k in first_steps], axis=-1)
    cotangents, d_end = Totals(*rng.normal(size=(3, 3 * GROUP))), rng.normal(size=(fbsde.carry.size, 3 * GROUP))
    gradients = []
    for engine in (compiled, TorchEngine(fbsde, policy.architecture, dtype=torch.float64)):
        J = engine.forward(policy, starts, noise, PLAIN, first_steps=first_steps).J
        np.testing.assert_allclose(J.reshape(3, -1).sum(axis=0), whole, rtol=1e-10)
        np.testing.assert_allclose(engine.carry(4)[: problem.state_dim, -GROUP:], starts[:, :GROUP], atol=1e-10)
        gradients.append(engine.backward(cotangents, d_end).copy())
    np.testing.assert_allclose(*gradients, atol=1e-9 * np.abs(gradients[1]).max())


@pytest.mark.parametrize("first_steps", [[-1], [22], [0, 0]])
def test_a_window_outside_the_episode_is_refused(first_steps):
    problem = linear_quadratic()
    policy, head = random_policy(problem, "mlp")
    engine = CompiledEngine(FBSDE(problem, head), policy.architecture, 1)
    with pytest.raises(ValueError, match="do not fit"):
        engine.forward(policy, np.zeros((2, GROUP)), np.zeros((4, 3, GROUP)), PLAIN, first_steps=np.array(first_steps))


def test_folding_the_clock_keeps_the_policy():
    shared, x = random_policy(linear_quadratic(), "mlp")[0], np.random.default_rng(0).normal(size=(25, 2))
    own = folded(shared, replace(shared.architecture, kind="fc"))
    np.testing.assert_allclose(*(Network(p, p.weights)(x, np.arange(25))[0] for p in (own, shared)), atol=1e-5)


def critic_on(engine_class, problem, **options):
    head, inputs = choose_head(problem), problem.state_dim + len(problem.angles)
    shape = Architecture("mlp", (32, 32), inputs, output_count(problem, head), problem.steps, False)
    rng = np.random.default_rng(0)
    return Critic(
        explore(problem, problem.control_size, None, rng), engine_class(FBSDE(problem, head), shape, **options), rng
    )


def carries_at(x):
    """With nothing in the tallies."""
    return np.vstack([x, np.zeros((4, x.shape[1]))])


def test_the_critic_fits_the_mean_of_skewed_targets_and_gives_its_gradient():
    critic, rng = critic_on(CompiledEngine, slider(start_spread=1.0), threads=2), np.random.default_rng(0)
    for rate in np.linspace(0.01, 0, 600):
        x = rng.uniform(-1, 2, (1, 512))
        critic.fit(carries_at(x), np.full(512, 3), np.exp(2 * x[0]) * rng.exponential(size=512), rate)
    x = carries_at(np.linspace(0, 1.5, 32)[None])
    (values, slopes), up, down = ([*map(np.copy, critic.values(x + by, np.full(32, 3)))] for by in (0, 0.01, -0.01))
    assert values == pytest.approx(np.exp(2 * x[0]), rel=0.07)  # the median is 31% less
    assert slopes[0] == pytest.approx((up[0] - down[0]) / 0.02, rel=0.01)


def test_the_critics_kernels_agree_with_autograd():
    problem, rng, found = weak_pendulum(horizon=1).replace(angles=[0]), np.random.default_rng(1), []
    x, steps, targets = carries_at(rng.normal(size=(2, 96))), rng.integers(26, size=96), 30 * rng.normal(size=96)
    targets[:2] = np.nan, np.inf
    for engine, options in (
        (CompiledEngine, {"threads": 2, "dtype": np.float64}),
        (TorchEngine, {"dtype": torch.float64}),
    ):
        critic = critic_on(engine, problem, **options)
        critic._target += np.random.default_rng(2).normal(0, 0.1, critic._target.shape)
        errors, gradient = critic._errors(critic._target, critic._points(x, steps, targets))
        found.append(np.concatenate([each.ravel() for each in (errors, gradient, *critic.values(x, steps))]))
    np.testing.assert_allclose(*found, rtol=1e-7, atol=1e-9, equal_nan=False)


def two_slits(states=3, unit=1.0, constant=0.0):
    """A walker must end at either of two gates, and does best to choose late. Its other states do not matter."""

    def g(x):
        return constant - namespace(x).logsumexp(-30 * (x[..., :1] / unit - [1, -1]) ** 2, axis=-1)

    eye = unit * np.eye(states)
    return Problem(f=0, G=eye, Sigma=eye, q=0, g=g, R=1, x0=np.zeros(states), horizon=1, dt=0.0125)


@pytest.mark.slow
def test_a_second_search_finds_the_late_choice_and_its_agent_reloads_and_trains_on(monkeypatch, tmp_path):
    monkeypatch.setitem(vars(SEARCH), "iterations", 1800)
    monkeypatch.setitem(vars(RECIPE), "budget", 1.0)
    problem, best = two_slits(unit=1e3, constant=-500.0), DPAgent(two_slits(states=1)).learn().value
    assert "No second search" in str(FBSDEAgent(problem).learn(200).diagnosis)

    agent = FBSDEAgent(problem).learn()
    assert "actor-critic search lowered the cost" in agent.diagnosis.route
    assert str(agent.diagnosis).endswith("No sign of trouble.")
    assert agent.value + 500 == pytest.approx(best, rel=0.03)
    assert (evaluate(agent, problem).states[:, -1, 0] > 0).mean() == pytest.approx(0.5, abs=0.15)

    agent.save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent", problem)
    assert evaluate(loaded, problem).mean_cost == evaluate(agent, problem).mean_cost
    for each in (agent, loaded):
        assert each.learn(5).value + 500 == pytest.approx(best, rel=0.03)


@pytest.mark.slow
def test_a_search_that_loses_changes_nothing_and_one_that_is_stopped_is_made_up_for(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(SEARCH), "iterations", 5)
    monkeypatch.setitem(vars(RECIPE), "budget", 1.0)
    with monkeypatch.context() as patch:
        patch.setattr(Critic, "fit", interrupt)
        agent = FBSDEAgent(two_slits()).learn()
    assert agent.interrupted
    first = agent.value
    assert "search found nothing better" in agent.learn().diagnosis.route
    assert agent.value == pytest.approx(first, rel=0.02)


@pytest.mark.parametrize("settings", [{"network": "lstm"}, {"risk_aversion": 0.1}])
def test_what_the_search_cannot_do_is_refused(settings):
    with pytest.raises(ValueError, match="actor_critic"):
        FBSDEAgent(linear_quadratic(), init="actor_critic", **settings)


def weak_pendulum(horizon):
    """It must swing to and fro, and there is no noise to smooth the value."""

    def drift(x, u, t):
        return namespace(x).stack([x[..., 1], 12 * namespace(x).sin(x[..., 0]) - 0.1 * x[..., 1] + u[..., 0]], axis=-1)

    def cost(x, u, t):
        return 2 - 2 * namespace(x).cos(x[..., 0]) + 0.05 * x[..., 1] ** 2 + 1e-4 * u[..., 0] ** 2

    task = {"control_dim": 1, "u_bounds": (-5, 5), "x0": [0, 0], "start_spread": (np.pi, 1), "dt": 0.04}
    return Problem.general(drift=drift, diffusion=0, cost=cost, g=0, horizon=horizon, **task)


@pytest.mark.slow
def test_a_policy_that_plans_for_single_starts_beat_is_reported(monkeypatch):
    monkeypatch.setattr("fbsde_gym.agents.fbsde.undeclared_angles", lambda task: ())
    problem = weak_pendulum(horizon=4)
    with pytest.warns(UserWarning, match="more than iLQR does when it plans for each start"):
        agent = FBSDEAgent(problem).learn(20)
    claimed = float(re.search(r"at least ([\d.]+)%", str(agent.diagnosis))[1]) / 100
    best, ours = (evaluate(each, problem, 2048).mean_cost for each in (DPAgent(problem, points=101).learn(), agent))
    assert (1 - best / ours) / 2 < claimed < 1 - best / ours


def test_a_state_of_period_two_pi_is_taken_for_an_angle_and_stays_one_in_a_checkpoint(tmp_path):
    problem, x = weak_pendulum(horizon=0.4), np.array([[0.05, 0, 0], [0.05 + 4 * np.pi, 0, 0], [-0.05, 0, 0]])
    with warnings.catch_warnings(action="ignore"):
        FBSDEAgent(problem).learn(30).save(tmp_path / "agent")
    agent = FBSDEAgent.load(tmp_path / "agent", problem)
    here, later, elsewhere = agent.predict(x)[0][:, 0]
    assert later == pytest.approx(here, rel=1e-4) != elsewhere
    assert "for an angle" in agent.diagnosis.route
    assert agent.problem is problem
    assert agent.control(x[:1, :2])[0, 0] == pytest.approx(here, rel=1e-4)
    played = evaluate(agent, problem.replace(x0=x[0, :2], start_spread=0), 2).mean_cost
    assert agent.value_at(x[1, :2], 2) == pytest.approx(played, rel=0.01)


@pytest.mark.parametrize(
    ("q", "x0", "expected"),
    [
        (lambda x: np.cos(x[..., 0]) + x[..., 1] ** 2, 0.0, (0,)),
        (lambda x: np.cos(2 * x[..., 1]) + 1e3 + x[..., 0], 0.0, (1,)),
        (lambda x: np.cos(x[..., 0] / 2), 0.0, ()),
        (lambda x: np.cos(x[..., 0]) + 1e-5 * x[..., 0], 0.0, ()),
        (lambda x: np.cos(x[..., 0]) + np.maximum(x[..., 0] - 400, 0), 0.0, ()),
        (lambda x: 1e-14 * x[..., 0] ** 2, 1e7, ()),
        (lambda x: 1.0 + 0 * x[..., 0], 0.0, ()),
    ],
)
@pytest.mark.parametrize("discrete", [False, True])
def test_only_a_state_in_which_all_repeats_is_taken_for_an_angle(q, x0, expected, discrete):
    task = {"cost": lambda x, u, t: q(x) + (u**2).sum(-1), "control_dim": 2, "x0": [x0, 0], "horizon": 2, "g": 0}
    if discrete:
        problem = Problem.discrete(step=lambda x, u, t: x + u, start_spread=1, **task)
    else:
        problem = Problem.general(drift=lambda x, u, t: u, diffusion=0, dt=1, start_spread=1, **task)
    assert undeclared_angles(problem) == expected


def test_replanning_finds_nothing_where_the_policy_is_optimal():
    problem = as_problem("FBSDEPendulum-v0").replace(start_spread=0.2)
    assert FBSDEAgent(problem, init="ilqr").learn().diagnosis.ok


def test_steps_share_a_network_only_where_the_model_stays_the_same():
    """With no state to speak of, the best control follows a price that changes sign at every step."""

    def trader(price):
        task = {"control_dim": 1, "u_bounds": (-1, 1), "x0": [0], "horizon": 300, "dt": 1}
        return Problem.general(drift=0, diffusion=0.1, cost=lambda x, u, t: price(t) * u[..., 0], g=0, **task)

    alternating = FBSDEAgent(trader(lambda t: math.cos(math.pi * t)), warm_start=False, guesses=1)
    assert alternating.learn(400).value == pytest.approx(-300, rel=0.01)
    assert FBSDEAgent(trader(lambda t: 1.0)).parameter_count == alternating.parameter_count / 2


def test_a_policy_that_takes_one_of_many_tied_plans_is_reported(monkeypatch, few_paths):
    """Each of three walkers must end at either gate, so there are eight plans."""
    monkeypatch.setitem(vars(RECIPE), "budget", 0.5)
    one = two_slits(states=1, unit=0.01)
    three = two_slits(unit=0.01).replace(g=lambda x: sum(one.g(x[..., i : i + 1]) for i in range(3)), R=1)
    with pytest.warns(UserWarning, match="Many plans tie"):
        agent = FBSDEAgent(three, init="ilqr", tolerance=0.1).learn()
    claimed = float(re.search(r"save about (\d+)%", str(agent.diagnosis))[1]) / 100
    assert claimed == pytest.approx(1 - 3 * DPAgent(one, points=201).learn().value / agent.value, abs=0.1)


def test_more_tied_plans_than_a_sample_shows_are_not_taken_for_unused_ones():
    """Each of twelve particles falls into either well by itself, so any policy takes all 4,096 plans."""
    given = {"G": np.eye(12), "Sigma": np.eye(12), "q": 0, "R": 1, "x0": np.zeros(12), "horizon": 1, "dt": 0.02}
    problem = Problem(f=lambda x, t: 8 * (x - x**3), g=lambda x: ((x**2 - 1) ** 2).sum(-1), **given)
    policy = FBSDEAgent(problem)._state.policy
    engine = CompiledEngine(FBSDE(problem, "z"), policy.architecture, 1)
    assert saving_by_unused_plans(engine, policy, Planner(problem, 0), np.random.default_rng(0), 2.0) < 0.03
