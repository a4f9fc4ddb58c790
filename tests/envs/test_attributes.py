"""A change to an attribute applies in full, or is refused with the way to make it."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from models import PD, awkward, cost_of, linear_quadratic

import fbsde_gym
from fbsde_gym import FBSDEAgent, SDEEnv, SDEVectorEnv, evaluate
from fbsde_gym.agents.base import ZeroAgent
from fbsde_gym.tracing.straightline import StraightLine

TASK = "FBSDEPendulumConstrained-v0"


@pytest.mark.parametrize("name", ["R", "u_max", "x0", "dt", "f", "steps", "u_scale", "mass", "jumps"])
def test_a_problem_is_frozen(name):
    with pytest.raises(AttributeError, match=rf"problem.replace\({name}="):
        setattr(SDEEnv(TASK).problem, name, 1.0)


def test_a_problems_arrays_and_settings_are_frozen_too():
    start = np.array([1.0, 2.0])
    problem, own = SDEEnv(TASK).problem, linear_quadratic(x0=start)
    for array in (problem.x0, problem.R, problem.u_max, problem.action_limit, problem.Sigma.constant, own.u_scale):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 3
    with pytest.raises(ValueError, match="replace"):
        problem.settings["mass"] = 4
    with pytest.raises(ValueError, match="Make a new agent"):
        FBSDEAgent(own).problem = problem
    start[0] = 7
    own.name = "renamed"
    assert (own.replace(R=1).x0[0], own.replace(R=1).name) == (1, "renamed")


def test_replace_mixes_a_systems_constants_with_a_problems_arguments():
    problem = SDEEnv(TASK).problem.replace(x0=[1, 0]).replace(mass=4.0).replace(R=0.3)
    again = SDEEnv(pickle.loads(pickle.dumps(problem)), length=1.0).problem
    assert (again.x0.tolist(), again.R.item(), again.G([0, 0]).tolist()) == ([1, 0], 0.3, [[0], [0.25]])


@pytest.mark.parametrize(("name", "value"), [("mass", 4.0), ("noise_scale", 3), ("Q", [1, 2]), ("start_spread", 0.5)])
def test_a_setting_applies_to_the_environment_its_copies_and_evaluate(name, value):
    env, batch, expected = gym.make(TASK), SDEVectorEnv(TASK, 2), gym.make(TASK, **{name: value})
    cost_of(PD, env)
    env.set_wrapper_attr(name, value)
    setattr(batch, name, value)
    assert [cost_of(PD, env), cost_of(PD, copy.deepcopy(env))] == [cost_of(PD, expected)] * 2
    assert evaluate(PD, env, 2).mean_cost == evaluate(PD, batch, 2).mean_cost == evaluate(PD, expected, 2).mean_cost
    assert env.get_wrapper_attr(name) == value


def test_the_noise_scale_of_an_own_problem_is_set_and_not_compounded():
    env = SDEEnv(awkward())
    env.noise_scale = 3
    env.noise_scale = 2
    np.testing.assert_allclose(env.problem.Sigma(np.ones(3)), 2 * awkward().Sigma(np.ones(3)))


@pytest.mark.parametrize(("name", "value"), [("horizon", 3), ("u_max", 5), ("x0", [1, 0]), ("problem", awkward())])
def test_a_change_to_the_spaces_or_the_clock_is_refused_and_loses_nothing(name, value):
    env = SDEEnv(TASK)
    with pytest.raises(ValueError, match=f"{name}.*(Make another|problem.replace)"):
        setattr(env, name, value)
    assert cost_of(PD, env) == cost_of(PD, SDEEnv(TASK))


@pytest.mark.parametrize("make", [SDEEnv, SDEVectorEnv])
def test_assigning_the_state_moves_the_system(make):
    env, twin = make(TASK), make(TASK)
    env.reset(seed=0)
    twin.reset(seed=0, options={"state": [1.0, 0.5]})
    with pytest.raises(ValueError, match="read-only"):
        env.state[0] = 1.0
    env.state = [1.0, 0.5]
    np.testing.assert_array_equal(env.step([2.0])[0], twin.step([2.0])[0])


def test_a_registered_problems_spec_survives_json_and_pickle():
    fbsde_gym.register("Travelling-v0", awkward())
    spec = gym.make("Travelling-v0", noise_scale=2).spec
    envs = [gym.make(EnvSpec.from_json(spec.to_json())), SDEEnv(awkward(), noise_scale=2)]
    del gym.registry["Travelling-v0"]
    envs.append(gym.make(pickle.loads(pickle.dumps(spec))))
    assert len({evaluate(fbsde_gym.ILQRAgent(awkward()).learn(2), env, 2).mean_cost for env in envs}) == 1


def test_an_impure_model_is_noticed_and_runs_as_written():
    wind = [0.0]
    env, idle = SDEEnv(linear_quadratic(f=lambda x, t: wind[0] - x)), ZeroAgent(linear_quadratic())
    for _ in range(5):
        cost_of(idle, env)
    wind[0] = 2.0
    with pytest.warns(UserWarning, match="no longer give what they gave"):
        assert cost_of(idle, env) == pytest.approx(cost_of(idle, SDEEnv(linear_quadratic(f=lambda x, t: 2.0 - x))))


@pytest.mark.parametrize("pure", [True, False])
def test_rounding_is_not_taken_for_impurity_and_randomness_is(pure):
    rng = np.random.default_rng(0)

    def function(x, t):  # the trace solves in another order than LAPACK, and at 1e16 the sine makes that count
        xp, mass = fbsde_gym.namespace(x), np.array([[3.0, 1.1], [1.1, 0.7]]) + 0 * x[..., None]
        return xp.sin(xp.linalg.solve(mass, x[..., None])[..., 0]) + (0 if pure else rng.normal())

    line, x = StraightLine(function, [2], np.zeros(1)), rng.normal(size=(2, 8)) * np.geomspace(1, 1e16, 8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        line.on_columns(x, 0)
    assert bool(caught) is not pure


def test_numpy_scalars_work_wherever_numbers_do(tmp_path):
    env = gym.make(TASK, mass=np.float32(1.5), horizon=np.float32(0.2), constrained=np.True_, u_max=np.int64(9))
    settings = {"hidden": np.int32(4), "batch_size": np.int64(32), "cvar": np.float32(0.5), "warm_start": np.False_}
    agent = FBSDEAgent(env, seed=np.uint8(3), threads=np.int64(1), **settings).learn(np.int64(3))
    agent.save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent")
    assert evaluate(loaded, env, np.int16(2), np.int64(1)).mean_cost == evaluate(agent, env, 2, 1).mean_cost
    np.testing.assert_array_equal(
        SDEEnv(TASK, start_spread=1).reset(seed=np.int64(4))[0], SDEEnv(TASK, start_spread=1).reset(seed=4)[0]
    )
