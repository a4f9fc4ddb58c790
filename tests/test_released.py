"""What users stored with each release, and the programs that they wrote against it."""

import gymnasium as gym
import numpy as np
import pytest
from exported import COMPILER, Compiled, InONNX, actions_along
from models import RELEASED, STORED_BY_0_2, STORED_BY_0_3, awkward, linear_quadratic

from fbsde_gym import FBSDEAgent, SB3Agent, SDEEnv, evaluate

FIRST, SECOND, THIRD = (RELEASED / name for name in ("0.1", "0.2", "0.3"))
EPISODES, LATER_EPISODES, THIRD_EPISODES = (np.load(folder / "episodes.npz") for folder in (FIRST, SECOND, THIRD))
PROBLEMS = {"built_in": lambda: FIRST / "task.toml", "own": linear_quadratic, "awkward": awkward}


@pytest.mark.parametrize("kind", ["fc", "lstm", "mlp", "ppo", "sac"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_gives_the_same_actions_and_costs(name, kind):
    loader, problem = SB3Agent if kind in ("ppo", "sac") else FBSDEAgent, PROBLEMS[name]()
    agent = loader.load(FIRST / f"{name}_{kind}.safetensors", None if name == "built_in" else problem)
    result = evaluate(agent, problem, 3)
    np.testing.assert_allclose(result.controls, EPISODES[f"{name}_{kind}_controls"], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(result.costs, EPISODES[f"{name}_{kind}_costs"], rtol=1e-6)
    assert agent.history[-1].simulated_steps > 0


def assert_acts_as_stored(agent, name, stored=LATER_EPISODES):
    result = evaluate(agent, agent.problem, 3)
    np.testing.assert_allclose(result.controls, stored[f"{name}_controls"], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(result.costs, stored[f"{name}_costs"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STORED_BY_0_2)
def test_a_checkpoint_of_format_2_acts_the_same_is_saved_again_and_trains_on(name, tmp_path):
    problem = None if name in ("fc", "jumps", "fitted") else STORED_BY_0_2[name][0]()
    FBSDEAgent.load(SECOND / f"{name}.safetensors", problem).save(tmp_path / "again")
    agent = FBSDEAgent.load(tmp_path / "again", problem)
    assert_acts_as_stored(agent, name)
    assert (agent.value, agent.iterations, agent.diagnosis.episodes) == (LATER_EPISODES[f"{name}_value"], 300, 192)
    assert agent.learn(5).iterations == 305


@pytest.mark.parametrize("name", ["ppo", "sac"])
def test_an_rl_checkpoint_of_format_2_acts_the_same(name):
    assert_acts_as_stored(SB3Agent.load(SECOND / f"{name}.safetensors", SECOND / "task.toml"), name)


def test_an_untrained_checkpoint_of_format_2_trains_as_a_new_agent_does():
    agent = FBSDEAgent.load(SECOND / "untrained.safetensors", linear_quadratic())
    assert_acts_as_stored(agent, "untrained")
    assert agent.learn().value == FBSDEAgent(linear_quadratic(), hidden=4).learn().value


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", STORED_BY_0_3)
def test_a_checkpoint_of_format_3_acts_the_same_is_saved_again_and_exports_the_same(name, tmp_path):
    problem = None if name == "rig" else STORED_BY_0_3[name][0]()
    FBSDEAgent.load(THIRD / f"{name}.safetensors", problem).save(tmp_path / "again")
    agent = FBSDEAgent.load(tmp_path / "again", problem)
    assert_acts_as_stored(agent, name, THIRD_EPISODES)
    assert (agent.value, agent.iterations) == tuple(THIRD_EPISODES[f"{name}_{key}"] for key in ("value", "iterations"))
    agent.export_onnx(tmp_path / "pilot.onnx")
    agent.export_c(tmp_path / "pilot.c")
    forms = {"predict": agent, "onnx": InONNX(tmp_path / "pilot.onnx")}
    for form, controller in (forms | ({"c": Compiled(tmp_path / "pilot.c")} if COMPILER else {})).items():
        found = actions_along(controller, THIRD_EPISODES[f"{name}_observations"])
        np.testing.assert_allclose(found, THIRD_EPISODES[f"{name}_{form}"], atol=1e-5 if form == "predict" else 5e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["cvar", "everything"])
@pytest.mark.slow
def test_a_checkpoint_of_format_3_trains_on_behind_its_estimator(name):
    agent = FBSDEAgent.load(THIRD / f"{name}.safetensors", STORED_BY_0_3[name][0]()).learn(5)
    assert agent.iterations == THIRD_EPISODES[f"{name}_iterations"] + 5
    assert agent.value == pytest.approx(THIRD_EPISODES[f"{name}_value"], rel=0.02)


def test_an_rl_checkpoint_of_format_3_acts_the_same():
    assert_acts_as_stored(SB3Agent.load(THIRD / "ppo.safetensors", THIRD / "task.toml"), "ppo", THIRD_EPISODES)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_action_box_is_the_same(name):
    np.testing.assert_allclose(SDEEnv(PROBLEMS[name]()).action_space.high, EPISODES[f"{name}_action_box"], rtol=1e-6)


def test_modules_that_have_moved_import_under_their_old_names():
    from fbsde_gym.agents.evaluation import Evaluation
    from fbsde_gym.plots import plot_trajectories
    from fbsde_gym.problems.catalog import build_system
    from fbsde_gym.solver.training import Checkpoint
    from fbsde_gym.video import write_video

    agent = FBSDEAgent.pretrained("FBSDEPendulum-v0")
    assert isinstance(evaluate(agent, gym.make("FBSDEPendulum-v0"), 1), Evaluation)
    assert isinstance(agent.history[0], Checkpoint)
    assert build_system("pendulum").steps == 75
    assert {plot_trajectories.__module__, write_video.__module__} == {
        "fbsde_gym.evaluation.plots",
        "fbsde_gym.evaluation.video",
    }
