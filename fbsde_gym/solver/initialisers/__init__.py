"""Initialisers: each is a function (problem, engine, rng) that gives policies from which training may start.

A policy is a `Policy` for `engine.architecture`, or a feedback law u = law(x, t), which training clones.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError, check_choice
from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.cloning import Law
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.initialisers import dp_cloning, ilqr, multistart, plan_cloning
from fbsde_gym.solver.initialisers.actor_critic import actor_critic

Initialiser = Callable[[Problem, Engine, np.random.Generator], Iterable[Policy | Law]]

_BUILT_IN: Any = multistart.random, ilqr.ilqr, dp_cloning.dp_cloning, plan_cloning.plan_cloning, multistart.multistart
INITIALISERS: dict[str, Callable[..., Iterable[Policy | Law]]] = {f.__name__: f for f in (*_BUILT_IN, actor_critic)}


def name_of(init: str | Initialiser) -> str:
    """A key of INITIALISERS, "auto", or a label for the user's own function."""
    if not callable(init):
        check_choice("init", init, ["auto", *INITIALISERS])
        return init
    own = f"{getattr(init, '__name__', type(init).__name__)}()"
    return next((name for name, function in INITIALISERS.items() if function is init), own)


def checked(found: Any, engine: Engine) -> list[Policy | Law]:
    """An initialiser's result as a list. The kernels read a policy's arrays without any check of their own."""
    policies = list(found) if isinstance(found, Iterable) else [found]
    if not policies or not all(isinstance(each, Policy) or callable(each) for each in policies):
        raise InputError(
            f"init must give one or more policies, each a Policy or a function law(x, t), but gave {found!r:.80}."
        )
    for policy in policies:
        if isinstance(policy, Policy) and (fault := policy.fault(engine.architecture)):
            raise InputError(f"init gave a Policy that does not fit engine.architecture: {fault}.")
    return policies
