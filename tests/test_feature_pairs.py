"""Under any two features, the environment, `rollout`, both engines, `predict`, C and ONNX take the same path."""

import warnings
from dataclasses import replace
from itertools import combinations, product
from unittest.mock import patch

import numpy as np
import pytest
import torch
from exported import COMPILER, Compiled, InONNX
from gymnasium.utils import seeding

from fbsde_gym import FBSDEAgent, Problem, SDEEnv, evaluate, namespace, rollout
from fbsde_gym.checks import InputError
from fbsde_gym.envs.episode import draw_episodes
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.settings import SettingsKeywords
from fbsde_gym.steps.step import Step


class Damped(Step):
    """A user's own transformation."""

    def advance(self, s, u, w, t):
        moved = self.inner.advance(s, u, w, t)
        return moved.with_state(
            x=moved.state["x"] - namespace(u).tanh(moved.state["x"]) * 0.2 * np.eye(moved.state["x"].shape[-1])[1]
        )


# The arguments of the problem or the settings of the agent. A new feature needs one line here.
FEATURES = {
    "sensors": {"observe": lambda x: 2 * x[..., [0, *range(2, x.shape[-1])]], "sensor_noise": 0.05},
    "delay": {"delay": 2},
    "vary": {"vary": {"load": (-1, 1)}},
    "endless": {"horizon": np.inf, "discount": 3.0, "cutoff": 2.6},
    "angles": {"angles": [0]},
    "jumps": {"jumps": True},
    "rk4": {"integrator": "rk4", "substeps": 2},
    "constraint": {"constraint": lambda x, u, t: x[..., 1] + 0.2 * u[..., 0] - 0.3},
    "bounds": {"u_bounds": (-0.4, 0.6)},
    "saturation": {"u_max": 1.0},
    "general": {"control_dim": 1},
    "transform": {"transforms": [Damped]},
    "parameters": {"parameters": {"pull": (-0.5, 0.5)}},
    "disturbances": {"disturbances": 0.5},
    "rate_limit": {"du_max": 0.15, "du_weight": 0.3, "u0": 0.1},
    "quaternions": {"quaternions": [2], "x0": [3, 0, 0.6, 0, 0.8, 0]},
    "terminate": {"terminate": lambda x: namespace(x).sin(70 * (x[..., 0] - 3)) - 0.9},
    "choices": {"choices": [-0.35, 0.1, 0.5]},
    "lstm": {"network": "lstm"},
    "cvar": {"cvar": 0.2},
}
REFUSED = [("endless", "cvar"), ("bounds", "saturation"), ("saturation", "general")]
REFUSED += [("rate_limit", "choices"), ("choices", "lstm")]
PAIRS = [pair for pair in combinations(FEATURES, 2) if pair not in REFUSED]
EPISODES = 6


def f(x, t, load=0.0, pull=0.0):
    """Any further states are a quaternion, which turns at the pendulum's rate."""
    turning = [sign * x[..., 1] * x[..., i] for sign, i in ((-1, 3), (1, 2), (1, 5), (-1, 4)) if x.shape[-1] > 2]
    return namespace(x).stack([x[..., 1], load + pull - namespace(x).sin(x[..., 0]), *turning], axis=-1)


def q(x):
    return 1 - namespace(x).cos(x[..., 0]) + 0.1 * x[..., 1] ** 2 + (x[..., 2] ** 2 if x.shape[-1] > 2 else 0)


def agent_with(features):
    """With random weights, so that every input matters to the action."""
    given = {"x0": [3, 0], "start_spread": 0.4, "horizon": 0.8, "dt": 0.1, "u_scale": 1.0}
    for name in features:
        given |= FEATURES[name]
    settings = {key: given.pop(key) for key in SettingsKeywords.__annotations__ if key in given}
    second = np.eye(len(given["x0"]))[1]
    given |= {"disturbances": given.get("disturbances", 0) * second}
    given |= {"jumps": {"rate": 2, "mean": 0.3 * second, "std": 0.2 * second}} if "jumps" in given else {}
    if "control_dim" in given:
        problem = Problem.general(
            drift=lambda x, u, t, load=0.0, pull=0.0: f(x, t, load, pull) + namespace(x).tanh(u) * second,
            diffusion=0.3 * second[:, None],
            cost=lambda x, u, t: q(x) + 0.1 * u[..., 0] ** 2,
            **given,
        )
    else:
        problem = Problem(f=f, G=second[:, None], Sigma=0.3 * second[:, None], q=q, R=0.2, **given)
    with patch("fbsde_gym.agents.fbsde.undeclared_angles", return_value=()):  # or `angles` would never be off
        agent = FBSDEAgent(problem, hidden=8, **settings)
    policy = agent._state.policy
    for layer, inputs in zip(policy.architecture.layers(policy.weights), policy.architecture.input_sizes, strict=True):
        layer[:, inputs] = 0  # a bias might hold the control on a bound
    last = policy.architecture.layers(policy.weights)[-1]
    size = 1.5 if policy.architecture.recurrent else 0.3  # an LSTM's gates shrink its signal
    last[:, :-1], policy.spread[:] = np.random.default_rng(0).choice([-size, size], last[:, :-1].shape), 0.4
    return agent


def covering_array():
    """A few sets of features, in which each pair is on and off in all four ways. The best of random rows, each time."""

    def ways(row):
        return {(a, b, a in row, b in row) for a, b in combinations(FEATURES, 2)}

    rng, rows = np.random.default_rng(0), []
    candidates = [tuple(name for name in FEATURES if rng.random() < 0.55) for _ in range(2000)]
    candidates = {row: ways(row) for row in candidates if not any({*pair} <= {*row} for pair in REFUSED)}
    missing = {(*pair, *way) for pair in PAIRS for way in product([False, True], repeat=2)}
    while missing:
        rows.append(max(candidates, key=lambda row: len(candidates[row] & missing)))
        missing -= candidates.pop(rows[-1])
    return rows


def in_the_single_environment(agent, seed):
    """The states of the augmented problem, the readings and the costs of one episode, padded as `evaluate` does."""
    env, state, over, costs = SDEEnv(agent.problem), None, False, []
    observations = [env.reset(seed=seed)[0]]
    while not over:
        action, state = agent.predict(observations[-1], state)
        observation, reward, *flags, _ = env.step(action)
        over, observations, costs = any(flags), [*observations, observation], [*costs, -reward]
    path = env.trajectory()
    states = np.hstack([path.states, np.tile(path.scaled_constants, (len(path.states), 1)), path.signals])
    readings, missing = np.array(observations, float)[:, : agent.problem.observed_dim], agent.problem.steps - len(costs)
    return *(np.pad(each, [(0, missing), (0, 0)], "edge") for each in (states, readings)), np.pad(costs, (0, missing))


def engines_inputs(loop, task, seeds, states, readings, costs):
    """Those episodes' starts and noise. An engine begins where the first action arrives."""
    _, noise, errors = draw_episodes(task, [seeding.np_random(seed)[0] for seed in seeds])
    late, steps = task.delay, loop.problem.steps
    blocks = task.plant.noise.split(noise[:, late : late + steps])
    blocks["errors"] = errors[:, late + 1 : late + steps + 1] * task.scheme.h**0.5
    blocks["changes"] = 0.0
    if task.jumps:
        blocks["kicks"] = blocks["kicks"][..., task.jumps.moments.any(axis=0)]
    starts = np.hstack([states[:, late], np.tile(loop.problem.x0[task.policy_layout["last"]], (len(seeds), 1))])
    if task.needs_estimator:
        starts = loop.carry_at(states[:, late], costs[:, :late] @ task.weights[:late], readings[:, : late + 1])
    return starts.T, loop.noise.join(blocks, like=blocks["dw"]).transpose(1, 2, 0)


def assert_one_path(features, folder):
    agent = agent_with(features)
    task, policy = agent.problem, agent._state.policy
    batch = evaluate(agent, task, EPISODES)
    assert batch.controls.std(axis=0 if task.choices is None else None).max() > 0.01

    episodes = [in_the_single_environment(agent, seed) for seed in batch.seeds]
    states, readings, costs = map(np.array, zip(*episodes, strict=True))
    np.testing.assert_allclose(states[..., : task.state_dim], batch.states, atol=1e-6)
    np.testing.assert_allclose(costs @ task.weights, batch.costs, rtol=1e-6)

    memory = [None]

    def on_tensors(observations):
        actions, memory[0] = agent.predict(observations.numpy(), memory[0])
        return torch.tensor(actions)

    np.testing.assert_allclose(rollout(task, on_tensors, EPISODES).costs, batch.costs, rtol=1e-5)

    informed = agent.settings.fbsde(task.fully_observed, agent._state.head)
    loop = replace(informed, through=agent._state.controller(task))
    starts, noise = engines_inputs(loop, task, batch.seeds, states, readings, costs)
    shape, reached = policy.architecture, slice(task.delay, task.delay + loop.problem.steps + 1)
    alive = (np.arange(task.steps + 1) <= batch.lengths[:, None])[:, reached]
    acted = batch.lengths > task.delay  # an engine begins after the delay
    assert batch.ended[acted].any() == ("terminate" in features)
    for engine in (CompiledEngine(loop, shape, 1), TorchEngine(loop, shape, dtype=torch.float64)):
        totals = engine.forward(policy, starts, noise, RolloutParameters(terminal_weight=1 - task.is_endless))
        path = loop.rows(engine.paths()[0], "x")[..., : task.layout.size]
        np.testing.assert_allclose(path.swapaxes(0, 1)[alive], states[:, reached][alive], atol=2e-4)
        paid = (costs * task.weights)[:, : reached.stop - 1].sum(axis=1)
        np.testing.assert_allclose(totals.J[acted], paid[acted], rtol=2e-4)
        if task.is_endless:
            share = (1 - task.step_discount) * (batch.violations[:, :-1] * task.weights)[
                :, task.delay : reached.stop - 1
            ]
            np.testing.assert_allclose(totals.peak[acted], share[acted].sum(axis=1), atol=1e-5)
        else:
            np.testing.assert_array_equal(totals.peak[acted] > 0, batch.violations[acted, task.delay :].any(axis=1))

    files = {"pilot.onnx": (agent.export_onnx, InONNX)} | ({"pilot.c": (agent.export_c, Compiled)} if COMPILER else {})
    for name, (write, read) in files.items():
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", "This agent is untrained")
            write(folder / name)
        np.testing.assert_allclose(evaluate(read(folder / name), task, EPISODES).controls, batch.controls, atol=5e-4)


@pytest.mark.parametrize("features", covering_array(), ids="+".join)
def test_every_pair_of_features_among_others(features, tmp_path):
    assert_one_path(features, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_every_feature_alone(feature, tmp_path):
    assert_one_path([feature], tmp_path)


@pytest.mark.parametrize("pair", REFUSED, ids="+".join)
def test_a_pair_that_does_not_combine_is_refused(pair):
    with pytest.raises(InputError, match=r"does not combine|not both|u_max"):
        agent_with(pair)


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_changes_the_episodes(feature):
    plain, changed = (evaluate(agent := agent_with(each), agent.problem, EPISODES) for each in ([], [feature]))
    assert np.abs(changed.costs - plain.costs).max() > 1e-3 or 0 < changed.violation_rate < 1
