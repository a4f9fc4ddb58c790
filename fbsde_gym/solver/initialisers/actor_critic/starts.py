"""Where windows begin: in the explored region, or near the actor's own paths, at the steps where costs differ most."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from fbsde_gym.solver.changes import redrawn
from fbsde_gym.solver.engines import GROUP
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.solver.initialisers.actor_critic.exploration import Region
from fbsde_gym.solver.recipe import SEARCH

OWN_EPISODES = 64  # at each refresh
_KEPT = 4  # refreshes
_DRAWN_AHEAD = 25  # batches at once, which shares out NumPy's overhead


class Batch(NamedTuple):
    first_steps: np.ndarray  # of each GROUP of windows
    steps: np.ndarray  # the same, for each window
    carries: np.ndarray  # (size, batch)
    within: int  # a step of the windows, at which the critic learns too


class Starts:
    def __init__(self, fbsde: FBSDE, region: Region, rng: np.random.Generator) -> None:
        self._fbsde, self._region, self._rng, self._refreshes = fbsde, region, rng, 0
        self._rows = np.r_[tuple(fbsde.carry[name] for name in ("x", *fbsde.controller.memory.shapes))]
        self._visited = np.zeros((len(self._rows), fbsde.problem.steps, _KEPT, OWN_EPISODES), np.float32)
        self._at_stake = np.ones(fbsde.problem.steps)  # the spread of the actor's own costs to go, over its mean
        self._drawn: defaultdict[tuple[int, int], list[Batch]] = defaultdict(list)

    def note(self, carries: np.ndarray, costs_to_go: np.ndarray, rate: float) -> None:
        """The actor's own episodes: (N, size, OWN_EPISODES) and (N, OWN_EPISODES)."""
        place = [self._refreshes % _KEPT] if self._refreshes else slice(None)
        self._visited[:, :, place] = carries[:, self._rows].swapaxes(0, 1)[:, :, None]
        self._refreshes += 1
        ranked, tenth = np.sort(np.nan_to_num(costs_to_go, nan=1e30, posinf=1e30), axis=1), OWN_EPISODES // 10
        if (spread := ranked[:, -1 - tenth] - ranked[:, tenth]).any():
            self._at_stake += rate * (spread / spread.mean() - self._at_stake)

    def draw(self, window: int, batch: int, exploring: float) -> Batch:
        """The less it is `exploring`, from 1 to 0, the more of them are near the actor's own paths."""
        drawn = self._drawn[window, batch]
        drawn += [] if drawn else self._draw_ahead(window, batch, exploring)
        return drawn.pop()

    def _draw_ahead(self, window: int, batch: int, exploring: float) -> list[Batch]:
        rng, region, problem, size = self._rng, self._region, self._fbsde.problem, (_DRAWN_AHEAD, batch)
        first_steps = self._first_steps(window, batch // GROUP)
        steps, kept, several = first_steps.repeat(GROUP, axis=1), _KEPT * OWN_EPISODES, problem.several_starts
        states = self._visited.reshape(len(self._rows), -1).take(steps * kept + rng.integers(kept, size=size), axis=1)
        share = np.interp(1 - exploring, (0, 1), SEARCH.wide_share[several])
        (wide, jitter), (x, spent) = rng.random((2, *size), np.float32), np.split(states, [problem.state_dim])
        wide = wide < max(share, SEARCH.endless_wide_share * problem.is_endless)
        x[:, wide] = region.states.take(rng.integers(len(region.states), size=wide.sum()), axis=0).T
        jitter *= np.where(wide, SEARCH.wide_jitter, SEARCH.near_jitter[several] * jitter)
        x += region.jitter(rng, jitter.ravel()).T.reshape(x.shape)
        x[:] = redrawn(problem, x.reshape(len(x), -1).T, rng, SEARCH.changed_share).T.reshape(x.shape)
        spent += wide * region.cost_spread[:, None, None] * rng.exponential(size=spent.shape)
        carries = np.tile(self._fbsde.blank.astype(np.float32)[:, None], (_DRAWN_AHEAD, 1, batch))
        carries[:, self._rows] = states.swapaxes(0, 1)
        return [*map(Batch, first_steps, steps, carries, rng.integers(window, size=_DRAWN_AHEAD).tolist())]

    def _first_steps(self, window: int, groups: int) -> np.ndarray:
        """Stratified. The first and the last come up more often, as their steps lie in fewer windows."""
        problem, spill = self._fbsde.problem, window // 2
        choices = np.arange(-spill, problem.steps - window + spill + 1).clip(0, problem.steps - window)
        priority = 1 + SEARCH.priority * self._region.running_share * (self._at_stake[choices] - 1)
        chances = np.cumsum(priority * problem.weights[choices])
        strata = (np.arange(groups) + self._rng.random((_DRAWN_AHEAD, groups))) / groups
        return np.asarray(choices[np.searchsorted(chances, chances[-1] * strata)])
