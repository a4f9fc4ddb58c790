"""What users stored with the first release, and the programs that they wrote against it."""

import gymnasium as gym
import numpy as np
import pytest
from models import RELEASED, awkward, linear_quadratic

from fbsde_gym import FBSDEAgent, SB3Agent, SDEEnv, evaluate

EPISODES = np.load(RELEASED / "episodes.npz")
PROBLEMS = {"built_in": lambda: RELEASED / "task.toml", "own": linear_quadratic, "awkward": awkward}


@pytest.mark.parametrize("kind", ["fc", "lstm", "mlp", "ppo", "sac"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_checkpoint_gives_the_same_actions_and_costs(name, kind):
    loader, problem = SB3Agent if kind in ("ppo", "sac") else FBSDEAgent, PROBLEMS[name]()
    agent = loader.load(RELEASED / f"{name}_{kind}.safetensors", None if name == "built_in" else problem)
    result = evaluate(agent, problem, 3)
    np.testing.assert_allclose(result.controls, EPISODES[f"{name}_{kind}_controls"], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(result.costs, EPISODES[f"{name}_{kind}_costs"], rtol=1e-6)
    assert agent.history[-1].simulated_steps > 0


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_action_box_is_the_same(name):
    np.testing.assert_allclose(SDEEnv(PROBLEMS[name]()).action_space.high, EPISODES[f"{name}_action_box"], rtol=1e-6)


def test_modules_that_have_moved_import_under_their_old_names():
    from fbsde_gym.agents.evaluation import Evaluation
    from fbsde_gym.plots import plot_trajectories
    from fbsde_gym.problems.catalog import build_system
    from fbsde_gym.video import write_video

    from fbsde_gym.solver.training import Checkpoint

    agent = FBSDEAgent.pretrained("FBSDEPendulum-v0")
    assert isinstance(evaluate(agent, gym.make("FBSDEPendulum-v0"), 1), Evaluation)
    assert isinstance(agent.history[0], Checkpoint)
    assert build_system("pendulum").steps == 75
    assert {plot_trajectories.__module__, write_video.__module__} == {
        "fbsde_gym.evaluation.plots",
        "fbsde_gym.evaluation.video",
    }
