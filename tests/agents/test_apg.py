import numpy as np
import pytest
import torch

from fbsde_gym import DPAgent, Problem, evaluate
from fbsde_gym.agents.apg import APGAgent
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.evaluation.episodes import TEST_STREAM, episode_seeds

ROOM = {"f": lambda x, t: 1e-4 * (278 - x), "G": 1e-6, "Sigma": 0.005, "q": lambda x: (x[..., 0] - 294) ** 2, "R": 2e-6}
ROOM |= {"u_bounds": (0, 3000), "x0": [285], "horizon": 10_800, "dt": 900}


def test_it_comes_near_grid_dp_in_any_units_and_counts_its_steps():
    room = Problem(**ROOM)
    agent = APGAgent(room, iterations=160).learn()
    assert evaluate(agent, room, 1024).mean_cost == pytest.approx(DPAgent(room).learn().value, rel=0.02)
    assert agent.history[-1].simulated_steps == (160 * 64 + 20 * 256) * 12


def test_it_acts_in_the_environment_as_it_did_in_training():
    rig = as_problem("FBSDECartPoleRig-v0", horizon=0.2)
    agent = APGAgent(rig, iterations=3).learn()
    with torch.no_grad():
        trained, _ = agent._episodes(rig, 4, seed=1)
    tested = evaluate(agent, rig, 4, seed=1)
    assert tested.seeds == episode_seeds(1, TEST_STREAM, 4)
    np.testing.assert_allclose(tested.controls, trained.controls, atol=1e-4)
    assert np.ptp(tested.controls) > 0.1
