"""Starts and noise for batches of paths, and totals over many of them.

Paths 2i and 2i + 1 are antithetic variates: they share their start and their jumps, and have opposite Δw. That cancels
the part of the cost that is linear in the noise, which is most of it.

starts: (n, batch)    noise: (N, channels, batch)
"""

import math
import zlib
from typing import NamedTuple, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fbsde_gym.control.networks import Architecture, Policy
from fbsde_gym.solver import changes
from fbsde_gym.solver.engines import Engine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters, Totals
from fbsde_gym.solver.recipe import RECIPE

_POOL = 2**16  # pairs of Δw
_MOST_STARTS = 2048


class Paths(NamedTuple):
    starts: np.ndarray
    noise: np.ndarray
    weights: np.ndarray | None  # (batch,), of mean 1: likelihood ratios, where jumps are drawn too often


class PathSource(Protocol):
    def draw(self, batch: int, jump_boost: float = 1.0) -> Paths: ...


def stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """Each purpose has random numbers of its own, so that adding one changes no other."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in purpose]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


class Sampler:
    """Each row of Δw is a random run from one pool of normal numbers: drawing afresh would outlast the rollout.

    The paths of one that is `changing` meet changes of their parameters and disturbances.
    """

    def __init__(self, fbsde: FBSDE, rng: np.random.Generator, changing: bool = False) -> None:
        self._fbsde, self._rng, self._changing = fbsde, rng, changing
        self._pool, self._rows = np.zeros(0, np.float32), np.zeros((0, 0), np.float32)
        self._spare, self._at_a_time = np.zeros((0, 0)), 0

    def draw(self, batch: int, jump_boost: float = 1.0) -> Paths:
        noise, weights = self.noise(self._fbsde.problem.steps, batch, jump_boost)
        return Paths(self._starts(batch), noise, weights)

    def noise(self, steps: int, batch: int, jump_boost: float = 1.0) -> tuple[np.ndarray, np.ndarray | None]:
        """And the paths' weights."""
        if self._rows.shape[1] != batch:
            self._refill(batch)
        noise = self._rows[self._rng.integers(len(self._rows), size=(steps, self._fbsde.noise.size))]
        if "changes" in self._fbsde.noise and (later := noise[:, self._fbsde.noise["changes"]]).size:
            later[:] = 0
            if self._changing:
                changes.draw(self._fbsde.problem, self._rng, later)
        return noise, self._add_kicks(noise, jump_boost) if "kicks" in self._fbsde.noise.shapes else None

    def _refill(self, batch: int) -> None:
        if len(self._pool) < 16 * batch:
            normals = self._rng.standard_normal(max(_POOL, 16 * batch), dtype=np.float32)
            normals -= normals.mean()
            normals *= self._fbsde.problem.scheme.h**0.5 / normals.std()
            self._pool = np.column_stack([normals, -normals]).ravel()
        self._rows = sliding_window_view(self._pool, batch)[::2]
        self._nominal = self._fbsde.problem.x0[:, None].repeat(batch, axis=1)

    def _starts(self, batch: int) -> np.ndarray:
        problem, rng, pairs = self._fbsde.problem, self._rng, batch // 2
        if self._fbsde.controller.estimator is not None or problem.start is not None:
            return self._drawn_ahead(pairs).repeat(2, axis=1)
        if not problem.several_starts:
            return self._nominal
        # A Latin hypercube covers the box more evenly than independent draws.
        strata = rng.permuted(np.tile(np.arange(pairs), (problem.state_dim, 1)), axis=1)
        offsets = 2 * (strata + rng.random(strata.shape)) / pairs - 1
        return np.asarray(problem.x0[:, None] + problem.start_spread[:, None] * offsets).repeat(2, axis=1)

    def _drawn_ahead(self, count: int) -> np.ndarray:
        """Ever more at a time, as a call for a few takes as long as their rollout."""
        if self._spare.shape[1] < count:
            fbsde, self._at_a_time = self._fbsde, max(count, min(2 * self._at_a_time, _MOST_STARTS))
            asked = self._rng, self._at_a_time
            self._spare = (
                fbsde.draw_starts(*asked) if fbsde.controller.estimator else fbsde.problem.draw_starts(*asked).T
            )
        starts, self._spare = self._spare[:, :count], self._spare[:, count:]
        return starts

    def _add_kicks(self, noise: np.ndarray, boost: float) -> np.ndarray | None:
        problem, rng, jumps = self._fbsde.problem, self._rng, self._fbsde.problem.jumps
        assert jumps is not None
        steps, pairs = len(noise), noise.shape[-1] // 2
        expected = jumps.rate * problem.dt * steps
        boost = 1 + (boost - 1) / max(1.0, expected) ** 0.5  # so that the weights vary alike at any rate
        counts = rng.poisson(boost * expected, pairs)
        struck = np.arange(pairs).repeat(counts) * steps + rng.integers(steps, size=counts.sum())
        places, numbers = np.unique(struck, return_counts=True)
        kicks, (pair, step) = noise[:, self._fbsde.noise["kicks"]], np.divmod(places, steps)
        kicks[:] = 0
        sums = jumps.sum_of(numbers, rng)[:, jumps.moments.any(axis=0)]
        kicks[step, :, 2 * pair] = kicks[step, :, 2 * pair + 1] = sums
        return None if boost == 1 else np.exp((boost - 1) * expected - counts * np.log(boost)).repeat(2)


def largest_batch(shape: Architecture) -> int:
    """The largest batch that training picks by itself: a power of two from 128 to 2,048, by memory."""
    return int(min(RECIPE.largest_batch, 2 ** max(7, round(math.log2(RECIPE.batch_bytes / shape.bytes_per_path)))))


def roll_out(
    engine: Engine,
    policy: Policy,
    sampler: Sampler,
    paths: int,
    parameters: RolloutParameters,
    jump_boost: float = 1.0,
    batch: int | None = None,
) -> tuple[Totals, np.ndarray | None]:
    """The totals and the weights of at least `paths` paths."""
    batch, totals, weights = min(batch or largest_batch(policy.architecture), paths), [], []
    for _ in range(-(-paths // batch)):
        starts, noise, ratios = sampler.draw(batch, jump_boost)
        totals.append(engine.forward(policy, starts, noise, parameters, record=False))
        weights.append(ratios)
    return Totals(*np.hstack(totals)), None if weights[0] is None else np.hstack(weights)  # type: ignore[arg-type]


def totals_from(engine: Engine, policy: Policy, sampler: Sampler, starts: np.ndarray, paths: int) -> Totals:
    """From each of the starts (count, n). Each total has shape (count, paths), with `paths` made even."""
    batch, owners = largest_batch(policy.architecture), np.arange(len(starts)).repeat(paths + paths % 2)
    chunks = (owners[first : first + batch] for first in range(0, len(owners), batch))
    batches = ((starts[rows].T, sampler.draw(len(rows)).noise) for rows in chunks)
    totals = [engine.forward(policy, *batch, RolloutParameters(), record=False) for batch in batches]
    return Totals(*np.hstack(totals).reshape(3, len(starts), -1))
