"""A model against its environment's own step, on random states and actions."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.importers.gymnasium_tasks.simulator import GymnasiumSimulator
from fbsde_gym.problems.problem import Problem

_TRIALS = 400
_TOLERANCE = {"next state": 1e-4, "observation": 2e-3, "reward": 5e-3}  # of how much each varies between the trials
_STRAY = 2  # trials, as where two joint limits act at once


def check_against_the_environment(problem: Problem, simulator: GymnasiumSimulator) -> None:
    """After RK4, MuJoCo's positions of bodies are those of the last stage. Hence the room for what is read off them."""
    rng, model, env = np.random.default_rng(0), simulator.model, simulator.make()
    vars(env.unwrapped).update(dict.fromkeys(model.calm, 0.0))
    x = rng.uniform(model.box[0], model.box[1], (_TRIALS, problem.state_dim))
    x[::4] = problem.draw_starts(rng, _TRIALS // 4)
    if problem.choices is None:
        actions: Any = rng.uniform(problem.action_box[0], problem.action_box[1], (_TRIALS, problem.control_dim))
    else:
        actions = rng.integers(len(problem.choices), size=_TRIALS)
    rows = []
    for state, action in zip(x, actions, strict=True):
        env.reset(seed=0)
        model.set_state(env.unwrapped, state)
        rows.append((*env.step(action)[:3], simulator.state_of(env)))
    observations, rewards, ended, following = (np.array(each, dtype=float) for each in zip(*rows, strict=True))
    ours, cost = problem.step(x, actions if problem.choices is None else problem.choices[actions], None, 0.0)
    exits = np.zeros(_TRIALS) if problem.terminate is None else 1.0 * (problem.terminate(ours) >= 0)
    readings, change = problem.readings(following), problem.geometry.difference(following, x)
    if observations.shape != readings.shape:
        raise _refusal(problem, "the size of its observation")
    observations[:, model.unread] = readings[:, model.unread]
    pairs = {
        "next state": (problem.geometry.difference(ours, following), change),
        "observation": (readings - observations, observations),
        "end": (exits - ended, 0 * ended),
        "reward": (cost + ended * problem.g(ours) + rewards, rewards),
    }
    for name, (errors, values) in pairs.items():
        allowed = _TOLERANCE.get(name, 0) * values.std(axis=0) + 1e-6
        if (wrong := ~(np.abs(errors) <= allowed).reshape(_TRIALS, -1).all(axis=1)).sum() > _STRAY:
            raise _refusal(problem, f"its {name}, in {wrong.mean():.0%} of random steps")


def _refusal(problem: Problem, what: str) -> InputError:
    return InputError(
        f"This {problem.name} differs from our model of it in {what}. A subclass, or another version of Gymnasium, may "
        "have changed the task. Write it as a Problem, or fit one to its episodes with Problem.from_data."
    )
