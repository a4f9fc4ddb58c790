"""Tell what stands between a caller and the model: Gymnasium's and SB3's wrappers, vectorisers and subclasses."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

# By exact name, since a subclass of any of these may do anything.
_INERT = {"OrderEnforcing", "PassiveEnvChecker"}
_WATCHING = {"RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering", "Monitor", "Autoreset"}
_WATCHING |= {"VecMonitor", "VecVideoRecorder", "VecCheckNan", "DictInfoToList", "SyncVectorEnv", "DummyVecEnv"}
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
_BEHAVIOUR = ("step", "reset", "step_wait", "step_async", "_applied", "_observe", "_advance", "_restart")
_BASES = ("fbsde_gym.envs.", "gymnasium.core", "gymnasium.vector.vector_env")


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment, or the vectoriser, at the core."""
    yield env
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield from layers(env.env)
    elif "venv" in getattr(env, "__dict__", ()):
        yield from layers(env.venv)


def core_of(env: Any) -> Any:
    return [*layers(env)][-1]


def changing_layers(env: Any) -> list[str]:
    """The names of the layers that may change the task."""
    core = core_of(env)
    names = [type(layer).__name__ for layer in layers(env) if not _is_inert(layer, core) and not _is(layer, _WATCHING)]
    copies = vars(core).get("envs", []) if hasattr(core, "__dict__") else []
    names += [name for copy in copies for name in changing_layers(copy)]
    if len({repr(getattr(core_of(copy), "problem", None)) for copy in copies}) > 1:
        names.append(f"{type(core).__name__} of unlike copies")
    return list(dict.fromkeys(names))


def is_bare(env: Any) -> bool:
    """Whether a fresh batch of the same problem would do just what `env` does, side effects included."""
    core = core_of(env)
    return all(_is_inert(layer, core) for layer in layers(env)) and getattr(core, "render_mode", None) != "human"


def _is(layer: Any, names: set[str]) -> bool:
    return type(layer).__name__ in names and type(layer).__module__.startswith(_LIBRARIES)


def _is_inert(layer: Any, core: Any) -> bool:
    if any(name in getattr(layer, "__dict__", ()) for name in _BEHAVIOUR):
        return False
    steps = getattr(getattr(core, "problem", None), "steps", 0)
    if _is(layer, {"TimeLimit"}):
        return bool(layer._max_episode_steps >= steps > 0)
    if layer is core and (getattr(core, "max_episode_steps", None) or steps) < steps:
        return False
    changed = [kind for kind in type(layer).__mro__ if any(name in vars(kind) for name in _BEHAVIOUR)]
    transforms = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper | gym.RewardWrapper)
    transforms |= any(hasattr(type(layer), name) for name in ("observations", "actions", "rewards"))
    return _is(layer, _INERT) or (not transforms and all(kind.__module__.startswith(_BASES) for kind in changed))
