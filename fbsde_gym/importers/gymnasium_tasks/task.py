"""From one of Gymnasium's own environments, or its ID, to a `Problem` that models it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np

from fbsde_gym.checks import MAX_STEPS, InputError, as_count, check_choice, check_keywords, require_extra
from fbsde_gym.envs.wrappers import changing_layers, layers
from fbsde_gym.importers.gymnasium_tasks.comparison import check_against_the_environment
from fbsde_gym.importers.gymnasium_tasks.model import Model
from fbsde_gym.importers.gymnasium_tasks.simulator import GymnasiumSimulator, attributes_of
from fbsde_gym.problems.problem import Problem
from fbsde_gym.steps.layout import Parts
from fbsde_gym.steps.step import RunningCost, Step, Transition
from fbsde_gym.tracing.arrays import Array, constant

TASKS = {  # each ID's module in gymnasium.envs, and its model here
    "Pendulum-v1": ("classic_control.pendulum", "pendulum"),
    "CartPole-v1": ("classic_control.cartpole", "cart_pole"),
    "MountainCar-v0": ("classic_control.mountain_car", "mountain_car"),
    "MountainCarContinuous-v0": ("classic_control.continuous_mountain_car", "continuous_mountain_car"),
    "Acrobot-v1": ("classic_control.acrobot", "acrobot"),
    "InvertedPendulum-v5": ("mujoco.inverted_pendulum_v5", "inverted_pendulum"),
    "InvertedDoublePendulum-v5": ("mujoco.inverted_double_pendulum_v5", "inverted_double_pendulum"),
    "Reacher-v5": ("mujoco.reacher_v5", "reacher"),
    "Swimmer-v5": ("mujoco.swimmer_v5", "swimmer"),
}
_FOLLOWED = ("TimeLimit", "RescaleAction", "ClipAction")
_STARTS = 4096  # of the environment's own resets, from which training draws


def made(env_id: str, **keywords: Any) -> gym.Env:
    """`gym.make`, with our errors."""
    module = str(gym.spec(env_id).entry_point).partition(":")[0].removeprefix("gymnasium.envs.")
    if module not in dict(TASKS.values()):
        raise _unknown(env_id)
    if module.startswith("mujoco"):
        require_extra("mujoco", "mujoco", "imageio")
    try:
        return gym.make(env_id, **keywords)
    except TypeError as error:
        raise InputError(f"{env_id} does not take these settings: {str(error).partition(' was raised')[0]}.") from None


def refuse_changing_wrappers(env: gym.Env) -> None:
    for layer in [*layers(env)][:-1]:
        name, is_theirs = type(layer).__name__, type(layer).__module__.startswith("gymnasium.")
        if name in changing_layers(layer)[:1] and not (is_theirs and name in _FOLLOWED):
            raise InputError(
                f"{name} may change the task, and our model follows only {', '.join(_FOLLOWED)}. Take it off, or write "
                "the changed task as a Problem. evaluate scores an agent through any wrapper."
            )


def problem_of(env: gym.Env) -> Problem:
    """With its time limit and its range of actions. Other wrappers are not looked at."""
    core, modules = (
        env.unwrapped,
        [kind.__module__.removeprefix("gymnasium.envs.") for kind in type(env.unwrapped).__mro__],
    )
    env_id = next((env_id for env_id, (module, _) in TASKS.items() if module in modules), None)
    if env_id is None:
        raise _unknown(core.spec.id if core.spec else type(core).__name__)
    limits: Any = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    steps = as_count("max_episode_steps", min(limits or [gym.spec(env_id).max_episode_steps]), MAX_STEPS, least=2)
    boxes: Any = [layer.action_space for layer in layers(env) if isinstance(layer, gym.wrappers.RescaleAction)]
    actions = np.array([boxes[0].low, boxes[0].high]) if boxes else None
    module, function = TASKS[env_id]
    models = import_module(f"{__package__}.{'mujoco_tasks' if module.startswith('mujoco') else 'classic_control'}")
    simulator = GymnasiumSimulator(type(core), attributes_of(core), getattr(models, function)(core), steps, actions)
    problem = _problem(simulator, core.spec.id if core.spec else env_id)
    check_against_the_environment(problem, simulator)
    settings = {"id": env_id, "steps": steps, "constants": simulator.model.constants, "actions": actions}
    vars(problem)["simulator"] = replace(simulator, settings=settings)
    return problem


def stored(settings: dict[str, Any]) -> Problem:
    """From a file's copy of a simulator's settings. It can name only these tasks, and set only their constants."""
    check_choice("Gymnasium task", settings["id"], TASKS)
    env = made(settings["id"], max_episode_steps=settings["steps"])
    usual = problem_of(env)
    assert usual.simulator is not None
    assert usual.simulator.settings is not None
    check_keywords(settings["constants"], usual.simulator.settings["constants"], "constant")
    if settings["constants"] == usual.simulator.settings["constants"] and settings["actions"] is None:
        return usual
    vars(env.unwrapped).update(settings["constants"])
    box = settings["actions"]
    return problem_of(env if box is None else gym.wrappers.RescaleAction(env, *np.array(box, dtype=np.float32)))


def _unknown(name: str) -> InputError:
    return InputError(
        f"{name} has no model here. FBSDE needs one: write the task as a Problem, or fit one to its episodes with "
        f"Problem.from_data. These of Gymnasium's tasks work as they are: {', '.join(TASKS)}."
    )


def _problem(simulator: GymnasiumSimulator, name: str) -> Problem:
    """The observation has no clock, so the horizon is infinite, and is cut off at the time limit."""
    model, env = simulator.model, simulator.core()
    env.reset(seed=0)
    starts = np.array([env.reset() and model.get_state(env) for _ in range(_STARTS)])
    arguments = _within_the_action_space(model, env.action_space, simulator.actions)
    duration = simulator.steps * arguments["dt"]
    arguments |= {
        "horizon": math.inf,
        "discount": 0,
        "cutoff": duration,
        "start": partial(_resampled, starts),
        "name": name,
    }
    constructor: Any = Problem.discrete if "step" in arguments else Problem.general
    return constructor(**{"draw": simulator.draw} | arguments)


def _resampled(starts: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    return starts[rng.integers(len(starts), size=count)]


def _within_the_action_space(model: Model, space: Any, rescaled: np.ndarray | None) -> dict[str, Any]:
    """The model's arguments, for a control that is the action as the outermost wrapper takes it."""
    arguments, reward = dict(model.arguments), model.reward_on_arrival
    if "u_bounds" in arguments:
        low, high = (np.clip(end, space.low, space.high) for end in arguments["u_bounds"])
        arguments["u_bounds"] = low, high
    if rescaled is not None:
        gain = (space.high - space.low).astype(float) / np.ptp(rescaled, axis=0)
        offset = space.low - gain * rescaled[0]

        def on_actions(function: Callable[..., Array]) -> Callable[..., Array]:
            return lambda x, u, t: function(x, u * constant(gain, u) + constant(offset, u), t)

        arguments |= {key: on_actions(arguments[key]) for key in ("step", "drift", "cost") if key in arguments}
        arguments |= {"u_bounds": ((low - offset) / gain, (high - offset) / gain), "control_names": None}
        arguments["u0"] = (np.clip(0, low, high) - offset) / gain
        reward = reward and on_actions(reward)
    return arguments | ({"transforms": [partial(_PaidOnArrival, reward=reward)]} if reward else {})


class _PaidOnArrival(Step):
    """The cost of a step is minus `reward(x, u, next x)`, in place of the integral of the running cost."""

    def __init__(self, inner: Step, reward: Callable[..., Array]) -> None:
        super().__init__(inner)
        self._reward = reward

    def advance(self, s: Parts, u: Array, w: Parts, t: Any) -> Transition:
        moved = self.inner.advance(s, u, w, t)
        return moved._replace(cost=-self._reward(s["x"], u, moved.state["x"]))

    def with_model(self, running: RunningCost, model: Any = None) -> Step:
        return self.inner.with_model(running, model)
