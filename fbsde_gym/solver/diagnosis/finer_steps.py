"""Whether a policy that is optimal for the integrator's steps also works on the plant in continuous time."""

import math
from typing import Any, NamedTuple

import numpy as np

from fbsde_gym.control.controller import Controller
from fbsde_gym.control.predictor import Predictor
from fbsde_gym.evaluation.episodes import Agent, on_finer_steps, run_episodes, with_finite_actions
from fbsde_gym.evaluation.results import Evaluation, figure
from fbsde_gym.planning.model import CompiledModel, open_model
from fbsde_gym.planning.plans import Feedback, Planner
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.objectives import negligible_cost
from fbsde_gym.solver.recipe import RECIPE
from fbsde_gym.solver.timer import Timer
from fbsde_gym.steps.integrators import MOST_SUBSTEPS
from fbsde_gym.tracing.jacobians import linearised

_STABLE, _UNSTABLE = 2.5, 2.96  # |λ| h: RK4 is stable for every decaying mode below the first, and for none above
_ACCURATE = {"euler": 0.3, "rk4": 1.5}  # |λ| h, up to which a step of a decaying mode errs by about 5%
_OTHER_PATH = 0.05  # of a state's range. The loss is of second order in it, so a smaller change is worth no plan.
_LARGEST = 200  # states times evaluations of the drift in a step. A larger plan would outlast training.


class FinerSteps(NamedTuple):
    episodes: Evaluation | None = None
    cost: float | None = None
    warning: str = ""


def compare_with_finer_steps(
    problem: Problem, agent: Agent, seeds: list[int], offset: float, own: np.ndarray | None = None
) -> FinerSteps:
    """`own` holds the costs of those episodes on the problem's steps. `offset` is the part that no control changes."""
    if (episodes := on_finer_steps(agent, problem, seeds)) is None:
        return FinerSteps()
    own = run_episodes(agent, problem, seeds).costs if own is None else own
    finer = np.nan_to_num(episodes.costs, nan=1e100).clip(-1e100, 1e100)
    size = max(np.abs(own - offset).mean(), negligible_cost(problem))
    found = FinerSteps(episodes, float(finer.mean()))
    if instability := unstable_steps(problem):
        return found._replace(warning=instability)
    if not _differ(finer, own, RECIPE.finer_steps * size):
        return found
    # The sum over a few steps is some way off the integral, and yet nearly the same policy is best for both.
    summed = _summed(problem, episodes) if problem.scheme.is_one_euler_step else finer
    if not (_differ(summed, own, RECIPE.finer_steps / 2 * size) or _differ(finer, own, RECIPE.quadrature * size)):
        return found
    return found._replace(
        warning=f"The steps are too coarse: the policy costs {figure(own.mean())} on them, but {figure(finer.mean())} "
        f"on finer ones, as it would on the real plant. {_remedy(problem, episodes)}"
    )


def plan_on_finer_steps(
    problem: Problem, agent: Agent, finer: FinerSteps, paths: np.ndarray, costs: Any, size: float, timer: Timer
) -> str:
    """A policy may cost the same on both kinds of step, and still miss what only the finer ones allow.

    `paths` are those of each controller in `costs`, the policy first: (controllers, episodes, N + 1, n).
    """
    if (episodes := finer.episodes) is None or "plan" not in costs:
        return ""
    typical, apart = np.median(paths, axis=1), np.median(np.abs(episodes.states - paths[0]).max(axis=1), axis=0)
    moved = (apart > _OTHER_PATH * np.ptp(typical[0], axis=0) + paths[0].std(axis=0).mean(axis=0)).any()
    fastest = np.abs(_stable_modes(problem, typical[:, :: 1 + problem.steps // 32].reshape(-1, len(apart)))).max()
    if not (moved or fastest * problem.scheme.h > _ACCURATE[problem.integrator]):
        return ""
    if not timer.allows(RECIPE.cloning_seconds, "a plan on finer steps"):
        return ""
    if (count := min(math.ceil(fastest * problem.dt / _ACCURATE["euler"]), 4)) > episodes.problem.substeps:
        episodes = run_episodes(
            with_finite_actions(agent.predict), episodes.problem.replace(substeps=count), episodes.seeds
        )
    told = episodes.problem.fully_observed
    if told.state_dim * told.scheme.evaluations > _LARGEST or not isinstance(open_model(told), CompiledModel):
        return ""
    planner = Planner(told, seed=0, guesses=2)
    planned = run_episodes(
        with_finite_actions(following(planner.plan(), episodes.problem).predict), episodes.problem, episodes.seeds
    )
    fair = planned.costs + max(0.0, np.mean(costs["policy"] - costs["plan"]))  # a plan may save by ignoring a risk
    if planner.warnings() or not (
        fair.mean() < episodes.mean_cost and _differ(episodes.costs, fair, RECIPE.finer_plan * size)
    ):
        return ""
    return (
        f"The steps are too coarse: on finer ones, as on the real plant, the policy costs {figure(episodes.mean_cost)} "
        f"and a plan that is made for them {figure(planned.mean_cost)}. {_remedy(problem, planned)}"
    )


def following(plan: Feedback, problem: Problem, like: Controller | None = None) -> Predictor:
    """The plan's law behind the problem's estimator. It counts its own steps, as there may be no clock.

    With the trained range of the controller that it is `like`, the two share their compiled filter.
    """

    def act(x: np.ndarray, _: np.ndarray, state: Any, __: np.ndarray) -> tuple[np.ndarray, Any]:
        step = state[0] if state else 0
        return plan.control(problem, x, step), (step + 1,)

    return Predictor(Controller(problem, trained=like.trained if like else None), act)


def unstable_steps(problem: Problem) -> str:
    """A warning, if the integrator makes a mode grow that decays at x0."""
    rate = 0.0 if problem.is_discrete or problem.fit else np.abs(_stable_modes(problem, problem.x0[None])).max()
    if rate * problem.scheme.h < _UNSTABLE:
        return ""
    return f"The steps are too coarse: the model is stiff, with a mode of {rate:,.4g} a second. {_remedy(problem)}"


def _remedy(problem: Problem, episodes: Evaluation | None = None) -> str:
    """Enough substeps to keep every mode stable, and to turn an oscillation by at most a radian in each."""
    states = problem.x0[None]
    if episodes is not None and (tame := (np.abs(episodes.states) < problem.state_limit).all(axis=(1, 2))).any():
        states = np.vstack([states, np.median(episodes.states[tame], axis=0)])
    modes = _stable_modes(problem, states[:: 1 + len(states) // 100])
    needed = math.ceil(np.maximum(np.abs(modes) / _STABLE, modes.imag).max() * problem.dt)
    count = max(needed, episodes.problem.substeps if episodes else 1)
    if problem.integrator == "rk4":
        count = max(count, problem.substeps * (4 if 4 * problem.substeps <= MOST_SUBSTEPS else 2))
    if count > MOST_SUBSTEPS:
        longest = 0.95 * problem.dt * MOST_SUBSTEPS / count
        return f'Train with integrator="rk4", substeps={MOST_SUBSTEPS} and a dt under {longest:.2g}.'
    if problem.integrator == "rk4":
        return f"Train with more of the integrator's steps, such as substeps={count}."
    more = f" and substeps={count}" * (count > 1)
    return f'Train with integrator="rk4"{more}. If these steps are the model itself, say integrator="euler".'


def _stable_modes(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The eigenvalues of the drift's Jacobian at those states, with 0 for one that grows."""
    with np.errstate(all="ignore"):
        nudges = 1e-4 * (np.abs(x) + np.ptp(x, axis=0)) + 1e-6
        (A,) = linearised(lambda x: problem.drift(x, problem.idle_control), [x], [nudges])[1]
    modes = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))
    return np.where(modes.real <= 1e-3 * np.abs(modes), modes, 0)


def _differ(costs: np.ndarray, others: np.ndarray, allowed: float) -> bool:
    """A few episodes that fail count for a fixed amount each, or their own variance would excuse them."""
    change = np.nan_to_num(costs - others, nan=np.inf).clip(-30 * allowed, 30 * allowed)
    return bool(abs(change.mean()) > max(allowed, 3 * change.std() / len(change) ** 0.5))


def _summed(problem: Problem, episodes: Evaluation) -> np.ndarray:
    """What one Euler step at a time would charge for those paths."""
    whole = problem.augmented
    steps = zip(
        episodes.augmented_states.swapaxes(0, 1), episodes.controls.swapaxes(0, 1), problem.times.tolist(), strict=False
    )
    with np.errstate(all="ignore"):
        running = sum(weight * whole.step_cost(*step) for weight, step in zip(problem.weights, steps, strict=True))
        moves = np.diff(episodes.controls, axis=1, prepend=np.tile(problem.idle_control, (len(episodes.costs), 1, 1)))
        return np.asarray(
            running + moves**2 @ problem.du_weight @ problem.weights + whole.g(episodes.augmented_states[:, -1])
        )
