"""What a user sets is what runs, or the user is told."""

import gymnasium as gym
import numpy as np
import pytest
from exported import actions_along
from models import loaded_cart, slider

import fbsde_gym
from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, SDEEnv, SDEVectorEnv, evaluate
from fbsde_gym.benchmark.report import write_csv
from fbsde_gym.checks import InputError
from fbsde_gym.steps.step import Step

RIG = "FBSDECartPoleRig-v0"


def by_attribute():
    env = SDEEnv(RIG)
    env.cart_mass = 2.5
    return env


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make(RIG, cart_mass=2.5).unwrapped,
        lambda: SDEEnv(SDEEnv(RIG).problem.replace(cart_mass=2.5)),
        by_attribute,
    ],
    ids=["make", "replace", "attribute"],
)
def test_a_constant_that_vary_drew_is_fixed_by_setting_it(make):
    env = make()
    env.reset(seed=3)
    assert env.constants["cart_mass"] == 2.5


def test_a_constant_that_is_both_set_and_drawn_is_warned_of():
    with pytest.warns(UserWarning, match="mass=3 has no effect"):
        SDEEnv("FBSDEPendulum-v0", mass=3, vary={"mass": (1, 2)})


@pytest.mark.parametrize("change", ["mass=3", "delay=1", "noise_scale=2"])
def test_export_refuses_to_change_the_task(cli, tmp_path, change):
    code, printed = cli("export", "FBSDEPendulum-v0", "--out", "pilot.c", "--set", change)
    assert (code, "--set changes" in printed, [*tmp_path.iterdir()]) == (2, True, [])


@pytest.mark.parametrize("observe", [[1], lambda x: -x[..., :1], lambda x: 57.3 * x[..., :1]])
def test_other_sensors_in_evaluate_are_warned_of(observe):
    agent = ILQRAgent(loaded_cart(observe=[0], sensor_noise=0.5)).learn()
    with pytest.warns(UserWarning, match="other sensors") as caught:
        evaluate(agent, agent.problem.replace(observe=observe), 2)
    before = len(caught)
    evaluate(agent, agent.problem.replace(observe=lambda x: 1.01 * x[..., :1]), 2)
    assert len(caught) == before


def test_a_registered_subclass_is_what_gym_makes():
    class Taxed(SDEEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 100, *rest

    fbsde_gym.register("Taxed-v0", Taxed(slider()))
    envs = gym.make_vec("Taxed-v0", 2)
    envs.reset(seed=0)
    assert (envs.step(np.zeros((2, 1)))[1] < -100).all()
    assert evaluate(ILQRAgent(slider()).learn(), "Taxed-v0", 2).mean_cost > 1000


@pytest.mark.usefixtures("brief_fit")
@pytest.mark.parametrize("logged", ["commands", "applied controls"])
def test_a_fit_with_a_delay_takes_either_kind_of_log(logged, recwarn):
    rng, level, levels = np.random.default_rng(0), 300.0, []
    commands = np.repeat(rng.uniform(0, 50, 200), 3)
    for arrived in (applied := np.r_[np.zeros(2), commands[:-2]]):
        levels.append(level)
        level += 0.8 * arrived - 0.1 * level + rng.normal()
    u = commands if logged == "commands" else applied
    model = Problem.from_data(levels, u, cost=0, x0=[200], horizon=50, dt=5, delay=2)
    assert np.diff(model.drift([200], [[10], [40]])[:, 0]) * 5 == pytest.approx(24, rel=0.03)
    assert ["shifted by delay=2" in str(each.message) for each in recwarn] == [True] * (logged == "commands")


def test_the_order_of_vary_changes_no_stored_agent(tmp_path):
    ranges = {"load": (-1, 1), "drag": (0.2, 0.8)}
    agent = FBSDEAgent(loaded_cart(vary=ranges, integrator="rk4"), hidden=4).learn(1)
    agent.save(tmp_path / "agent")
    loaded = FBSDEAgent.load(tmp_path / "agent", agent.problem.replace(vary=dict(reversed(ranges.items()))))
    seen = [[1, -0.2 * k, k / 12] for k in range(4)]
    np.testing.assert_array_equal(actions_along(loaded, seen), actions_along(agent, seen))


def test_single_and_batched_environments_flag_a_divergence_at_the_cut_off_alike():
    problem = slider(f=1, Sigma=0, dt=1.0, horizon=np.inf, discount=1, cutoff=3, state_limit=2.5)
    single, batch = SDEEnv(problem), SDEVectorEnv(problem)
    single.reset(), batch.reset()
    flags = [(single.step([0])[2:4], tuple(np.ravel(batch.step([[0]])[2:4]))) for _ in range(3)]
    assert flags[-1] == ((True, False), (True, False))


@pytest.mark.parametrize("name", ["=SUM(A1)", "+1", " @x", "-2+3"])
def test_no_text_in_a_table_is_a_formula(name, tmp_path):
    write_csv(tmp_path / "results.csv", [{"task": name, "mean_cost": -1.5}])
    assert (tmp_path / "results.csv").read_text().splitlines()[1] == f"'{name},-1.5"


class Timed(Step):
    def advance(self, s, u, w, t):
        return self.inner.advance(s, u * (t > 1), w, t)


@pytest.mark.parametrize("transforms", [Timed, [Timed], [lambda step: None]])
def test_a_transform_that_cannot_work_is_refused(transforms):
    with pytest.raises(InputError, match="transform"):
        slider(transforms=transforms)
