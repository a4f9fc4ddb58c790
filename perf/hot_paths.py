"""The time of an iteration, a step, `predict` and the exports, beside the last release's. One core; needs gcc."""

import json
import os
import tempfile
import warnings
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import gymnasium as gym
import numpy as np
from deployment import along, in_c, in_onnx, record_episode
from environments import STEPS, stepping
from released import run
from timing import print_header, print_row, seconds_per_call

from fbsde_gym import FBSDEAgent
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.objectives import Robust, loss_and_gradient
from fbsde_gym.solver.sampling import Sampler

TASKS = ["FBSDEPendulum-v0", "FBSDEQuadcopter-v0", "FBSDEPendulumEndless-v0", "FBSDECartPoleRig-v0"]
ROUNDS = 3


def loop_of(agent):
    problem, head = agent.problem, agent._state.head
    if hasattr(agent._state, "controller"):
        return FBSDE(problem.fully_observed, head, through=agent._state.controller(problem))
    from fbsde_gym.estimation.estimator import Estimator

    from fbsde_gym.solver.closed_loop import ClosedLoop

    if problem.needs_estimator:
        return ClosedLoop(problem.fully_observed, head, estimator=Estimator(problem))
    return FBSDE(problem.fully_observed, head)


def iterating(agent):
    policy, loop = agent._state.policy.copy(), loop_of(agent)
    engine, sampler = CompiledEngine(loop, policy.architecture, 1), Sampler(loop, np.random.default_rng(0))
    optimiser, parameters = Adam(engine, policy.weights.size, 4.0), RolloutParameters()

    def iterate():
        gradient = loss_and_gradient(engine, Robust(1.0, 20.0), policy, sampler.draw(256), parameters)[1]
        optimiser.step(policy.weights, gradient, 1e-7)

    return iterate


def measure(task):
    agent = FBSDEAgent.pretrained(task)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        observations = record_episode(agent, folder := Path(name))
        calls, batches = len(observations), observations[:, None].repeat(256, axis=1)
        timed = {
            "iteration": (iterating(agent), 1),
            "step": (stepping(gym.make(task)), STEPS),
            "step of 256": (stepping(gym.make_vec(task, 256)), STEPS),
            "predict": (along(agent.predict, observations), calls),
            "predict for 256": (along(agent.predict, batches), calls),
            "ONNX": (along(in_onnx(agent, folder), observations), calls),
        }
        found = {name: seconds_per_call(function, budget=0.3)[0] / count for name, (function, count) in timed.items()}
        return found | {"C": in_c(folder)[0]}


if __name__ == "__main__":
    for task in TASKS:
        code = f"import json, hot_paths; print(json.dumps(hot_paths.measure({json.dumps(task)})))"
        rounds = [[run(code, released) for released in (False, True)] for _ in range(ROUNDS)]
        if task == TASKS[0]:
            print_header("µs (share of the last release's)", *rounds[0][0])
        now, before = np.min([[[*each.values()] for each in pair] for pair in rounds], axis=0)
        print_row(task, *(f"{1e6 * a:.4g} ({a / b:.2f})" for a, b in zip(now, before, strict=True)))
