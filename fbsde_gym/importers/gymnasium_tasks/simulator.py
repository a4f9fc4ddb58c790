"""A Gymnasium task as it was given, from which fresh copies are made. The caller's own instance is never touched."""

import copy
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from fbsde_gym.importers.gymnasium_tasks.model import Model

_WINDOWS = ("render_mode", "screen", "clock", "surf", "mujoco_renderer", "_np_random", "spec")


@dataclass(frozen=True, eq=False)
class GymnasiumSimulator:
    """A `Simulator`. `actions` is the box of a `RescaleAction`, if there is one."""

    kind: type
    attributes: dict[str, Any]
    model: Model
    steps: int
    actions: np.ndarray | None
    settings: dict[str, Any] | None = None

    def core(self) -> Any:
        """Gymnasium would copy a MuJoCo task from its constructor's arguments, and lose any later change."""
        env: Any = object.__new__(self.kind)
        own = {name: copy.copy(value) for name, value in self.attributes.items() if name != "model"}
        vars(env).update(self.attributes | own | dict.fromkeys(_WINDOWS))
        return env

    def make(self) -> gym.Env:
        env: gym.Env = gym.wrappers.TimeLimit(self.core(), self.steps)
        return env if self.actions is None else gym.wrappers.RescaleAction(env, *self.actions)

    def state_of(self, env: gym.Env) -> np.ndarray:
        return self.model.get_state(env.unwrapped)

    def draw(self, surface: Any, x: np.ndarray, u: np.ndarray, t: float) -> None:
        """With the task's own renderer."""
        import pygame

        env = self.core()
        self.model.set_state(env, x)
        env.render_mode, env.last_u = "rgb_array", None
        picture = pygame.surfarray.make_surface(env.render().swapaxes(0, 1))
        place = picture.get_rect().fit(surface.get_rect())
        surface.fill("white")
        surface.blit(pygame.transform.smoothscale(picture, place.size), place)


def attributes_of(env: gym.Env) -> dict[str, Any]:
    return {name: copy.copy(value) for name, value in vars(env).items() if name not in _WINDOWS}
