"""Random weight guessing (Schmidhuber, Hochreiter and Bengio, 2001): a first actor, and the region to train on.

Random feedback pumps energy into a plant where random actions cancel out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from fbsde_gym.control import heads
from fbsde_gym.control.networks import Policy
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.engines import GROUP, Engine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region, region_of
from fbsde_gym.solver.policy_iteration.visits import Episodes
from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE
from fbsde_gym.solver.sampling import Sampler

_KEPT_STATES = 64  # of each path


class MovingRegion(NamedTuple):
    """A state that drifts further than its paths differ would leave their differences too fine for a network."""

    about: Region  # of the states less the trend
    trend: np.ndarray  # (n, N + 1)

    def scaling(self, policy: Policy) -> Policy:
        shift = np.pad(self.trend.T[:-1], [(0, 0), (0, policy.architecture.inputs - len(self.trend))])
        spread = np.tile(self.about.input_spread * self.about.zoom, (len(shift), 1))
        return replace(policy, center=self.about.input_center + shift, spread=spread)

    def draw(self, rng: np.random.Generator, steps: np.ndarray) -> np.ndarray:
        """(n, len(steps))"""
        return np.asarray(
            self.about.states[rng.integers(len(self.about.states), size=len(steps))].T + self.trend[:, steps]
        )


class _Guess(NamedTuple):
    policy: Policy
    cost: float
    distance: float  # from the exit, which decides a tie
    cheapest_step: float
    samples: np.ndarray  # of `Episodes.sample`


def guess_weights(
    engine: Engine, blank: Policy, sampler: Sampler, parameters: RolloutParameters, rng: np.random.Generator
) -> tuple[Policy, MovingRegion]:
    """The first generation is open-loop. Each later one is scaled to the region that has been found."""
    problem, draw, found = engine.fbsde.problem, sampler.draw(GROUP)[:2], list[_Guess]()
    z, (fewest, most) = heads.layout(problem, engine.fbsde.head)["z"], POLICY_ITERATION.generations
    idle = Episodes.of(engine, blank, *draw, parameters).costs.sum(axis=0)

    def tried(policy: Policy) -> _Guess:
        paths = Episodes.of(engine, policy, *draw, parameters)
        cheapest = (paths.costs / np.append(problem.weights, 1)[:, None]).min(axis=0).mean()
        distance, paths = _nearest_the_exit(problem, paths, idle)
        return _Guess(policy, paths.costs.sum(axis=0).mean(), distance, cheapest, paths.sample(rng, _KEPT_STATES))

    for generation in range(most):
        found += [tried(_random_policy(blank, z, generation > 0, rng)) for _ in range(POLICY_ITERATION.guesses)]
        savings = idle.mean() - np.array([guess.cost for guess in found])
        gaining = int(np.sum(savings > RECIPE.flat * np.abs(savings).mean()))
        region = _region(problem, found, gaining, rng)
        blank = region.scaling(blank)
        if not generation:  # the scales of inputs that they do not read can change freely
            found = [guess._replace(policy=region.scaling(guess.policy)) for guess in found]
        if generation + 1 >= fewest and gaining:
            break
    return found[savings.argmax()].policy, region


def _nearest_the_exit(problem: Problem, paths: Episodes, idle: np.ndarray) -> tuple[float, Episodes]:
    """The mean least distance by `terminate`. A path that misses the exit, and gains nothing, is cut off there.

    All that miss a small goal may cost the same, and their later states would make the region far too large.
    """
    if problem.terminate is None:
        return 0.0, paths
    distances = np.where(paths.running, -problem.terminate(paths.s[: problem.state_dim].T).T, np.inf)
    missed = paths.running[-1] & (paths.costs.sum(axis=0) >= idle)
    past = missed & (np.c_[: problem.steps] > distances.argmin(axis=0))
    return float(distances.min(axis=0).mean()), paths._replace(running=paths.running & ~past)


def _random_policy(blank: Policy, z: slice, feedback: bool, rng: np.random.Generator) -> Policy:
    shape = blank.architecture
    weights = shape.initial_weights(rng, bias_size=rng.uniform(0, 1) ** 2 if feedback else 1.0)
    first, *_, last = (layer[0] for layer in shape.layers(weights))
    first[: shape.inputs] *= rng.normal(0, 1.5, (shape.inputs, 1)) ** 2 * feedback
    first[shape.inputs : -1] *= rng.uniform(0, 1) ** 4
    last[:-1] = rng.normal(0, 10 ** rng.uniform(-1, 0.7) / len(last) ** 0.5, last[:-1].shape)
    last[-1], last[:, z] = shape.layers(blank.weights)[-1][0, -1], 0
    return replace(blank, weights=weights)


def _region(problem: Problem, found: list[_Guess], gaining: int, rng: np.random.Generator) -> MovingRegion:
    """Of the cheapest guesses, and of those with the cheapest step, as a clumsy way to a goal may not pay.

    If only a few are `gaining` on zero control, they are repeated, or those that hardly move would outweigh them.
    The cheapest that moves each state is among them, or the critic would never learn what moving it is worth.
    """
    n, (cheap, promising) = problem.state_dim, POLICY_ITERATION.elite
    ranked = sorted(found, key=lambda guess: (guess.cost, guess.distance))
    elite = [ranked[place % (gaining or cheap)] for place in range(cheap)]
    elite += sorted(found, key=lambda guess: (guess.cheapest_step, guess.distance))[:promising]
    moves = np.array([np.ptp(guess.samples[:, 1 : 1 + n], axis=0) > 0 for guess in ranked])
    elite += [ranked[place] for place in np.unique(moves.argmax(axis=0)) if place >= min(gaining or cheap, cheap)]
    trend = _trend(problem, seen := np.vstack([guess.samples[:, : 1 + n] for guess in found]))
    steps, x, paid = np.hsplit(np.vstack([guess.samples for guess in elite]), [1, 1 + n])
    x = _towards_the_best_exits(problem, x - trend.T[steps.ravel().astype(int)], seen[:, 1:], rng)
    about, reads_the_cost = region_of(problem, x, x), found[0].policy.architecture.inputs > problem.geometry.size
    return MovingRegion(about.with_cost(float(np.abs(paid).max() or 1)) if reads_the_cost else about, trend)


def _towards_the_best_exits(problem: Problem, x: np.ndarray, seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The states x, and as many on the way from them to the exits at which g is least, which no guess may have met.

    Exits are drawn by combining the entries of the states that were `seen`.
    """
    if problem.terminate is None or problem.g.constant is not None:
        return x
    probes = np.take_along_axis(seen, rng.integers(len(seen), size=x.shape), axis=0)
    probes = problem.geometry.aligned(probes + 0.5 * x.std(axis=0) * rng.standard_normal(x.shape))
    with np.errstate(all="ignore"):
        g = np.where(problem.terminate(probes) >= 0, problem.g(probes), np.nan)
    if not np.isfinite(g).any():
        return x
    best = probes[g <= np.quantile(g[np.isfinite(g)], POLICY_ITERATION.best_exits)]
    nearness = (((best - x.mean(axis=0)) / (x.std(axis=0) + 1e-30)) ** 2).sum(axis=1)
    best = rng.choice(best[nearness <= np.median(nearness)], len(x))
    return np.vstack([x, best + (x - best) * rng.random((len(x), 1)) ** 2])


def _trend(problem: Problem, samples: np.ndarray) -> np.ndarray:
    """(n, N + 1): a straight line for each state that follows one under any policy, or else 0."""
    steps, x = samples[:, 0], samples[:, 1:]
    if problem.is_endless or problem.terminate is not None or not np.ptp(steps):  # an exit does not move with it
        return np.zeros((problem.state_dim, problem.steps + 1))
    lines = polynomial.polyfit(steps, x, 1)
    unexplained = (x - polynomial.polyval(steps, lines).T).var(axis=0)
    follows = (unexplained < POLICY_ITERATION.off_trend * x.var(axis=0)) & (np.bincount(problem.geometry.owners) == 1)
    return np.asarray(polynomial.polyval(np.arange(problem.steps + 1), lines * follows))
