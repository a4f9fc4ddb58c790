"""The training recipes in `agents/`."""

from collections.abc import Sequence
from typing import Any

from fbsde_gym.checks import check_keywords
from fbsde_gym.files import data_path, read_toml
from fbsde_gym.problems.problem import Problem

_USUAL_GAMMA = 0.99  # SB3's own, where the problem has no discount


def read_recipe(name: str, problem: Problem, overrides: dict[str, Any], also: Sequence[str] = ()) -> dict[str, Any]:
    """The `[default]` table, then the tables of the problem's system if it has any, then `overrides`.

    A system has tables of its own for limited control, and for sensors, a delay or hidden constants.
    Under an infinite horizon, a recipe also takes its `endless` tables, and the problem's own discount as its `gamma`.
    On one of Gymnasium's own tasks, it takes the `gymnasium` table.

    `also` names the caller's own keywords, which a misspelling may have meant.
    """
    tables = read_toml(data_path("agents", f"{name}.toml"))
    check_keywords(overrides, [*tables["default"], *also])
    system = problem.origin.settings["system"] if problem.origin and "target" not in problem.parameters else "default"
    limited = tables.get(f"{system}_constrained", {}) if problem.u_max is not None else {}
    rig = tables.get(f"{system}_rig", {}) if problem.needs_estimator else {}
    recipe = dict(tables["default"] | tables.get(system, {}) | limited | rig)
    if problem.is_endless:
        recipe |= tables.get("endless", {}) | tables.get(f"{system}_endless", {})
    if problem.is_endless and "gamma" in recipe:
        recipe["gamma"] = problem.step_discount if problem.is_discounted else _USUAL_GAMMA
    return recipe | (tables.get("gymnasium", {}) if problem.simulator else {}) | overrides
