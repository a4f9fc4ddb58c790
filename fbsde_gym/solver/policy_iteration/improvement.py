"""Which controls are compared at a state, and the derivative in the policy's outputs that follows from their Q.

outputs: (outputs, batch), scaled    controls: (m, candidates, batch)    Q: (candidates, batch)
"""

from typing import NamedTuple, Protocol

import numpy as np

from fbsde_gym.control import heads
from fbsde_gym.problems.problem import Problem
from fbsde_gym.solver.recipe import POLICY_ITERATION

_INSIDE = 1e-5  # of a control's size. A free value stays this far from a bound, so that it pays any fixed charge.


class Candidates(NamedTuple):
    controls: np.ndarray
    own: np.ndarray  # (batch,): which of them is the policy's
    rows: np.ndarray  # (scored, batch): the outputs that score the first few of them


class Improvement(Protocol):
    count: int  # of the candidates

    def candidates(self, outputs: np.ndarray, width: float, last: np.ndarray) -> Candidates:
        """`last` flags the states at a finite horizon's last step."""

    def slopes(self, outputs: np.ndarray, tried: Candidates, Q: np.ndarray) -> np.ndarray:
        """In the unscaled outputs."""


def _ranking(outputs: np.ndarray, tried: Candidates, Q: np.ndarray) -> np.ndarray:
    """Of the logistic loss on the policy's control against each other one, weighted by what the wrong order costs.

    Its minimum orders them by E Q, however noisy each Q is (Zadrozny, Langford and Abe, 2003).
    """
    columns, slopes = np.arange(outputs.shape[1]), np.zeros_like(outputs)
    scores = outputs[tried.rows, columns]
    dearer = Q[: len(scores)] - Q[tried.own, columns]
    higher = 0.5 + 0.5 * np.tanh(0.5 * (scores - scores[tried.own, columns]))
    shares = np.abs(dearer) * (higher - (dearer > 0))
    shares[tried.own, columns] = -shares.sum(axis=0)
    slopes[tried.rows, columns] = shares
    return slopes


def _as_strong_as_noise(problem: Problem, size: np.ndarray) -> np.ndarray:
    """(m,): the least of each control that moves some state as far as noise does, in one step from x0."""
    m, v, u = problem.control_dim, problem.noise_dim, problem.clip_control(problem.idle_control + size / 2)
    controls, noise = np.hsplit(np.eye(1 + m + v)[:, 1:], [m])
    x = problem.step(np.tile(problem.x0, (1 + m + v, 1)), u - controls * size / 2, noise * problem.dt**0.5, 0.0)[0]
    by_control, by_noise = np.split(np.abs(x[1:] - x[0]), [m])
    spread = np.linalg.norm(by_noise, axis=0)
    ratios = np.divide(spread, by_control, out=np.full_like(by_control, np.inf), where=by_control > 0)
    return np.asarray(np.nan_to_num(ratios.min(axis=1), posinf=0) * size / 2)


class AmongChoices:
    """All of them, or of many the ones that the policy ranks first, and some at random."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._table, self._rng = np.asarray(problem.choices).T, rng
        self._scores = heads.layout(problem, "choice")["scores"]
        self.count = min(self._table.shape[1], POLICY_ITERATION.most_candidates)

    def candidates(self, outputs: np.ndarray, width: float, last: np.ndarray) -> Candidates:
        scores, most = outputs[self._scores], POLICY_ITERATION.most_candidates
        picked, own = np.broadcast_to(np.arange(len(scores))[:, None], scores.shape), scores.argmin(axis=0)
        if len(scores) > most:
            ranked, rest = np.argsort(scores, axis=0), len(scores) - most // 2
            places = (
                most // 2 + (self._rng.integers(rest, size=len(own)) + np.c_[: most // 2] * rest // (most // 2)) % rest
            )
            picked, own = np.vstack([ranked[: most // 2], np.take_along_axis(ranked, places, 0)]), 0 * own
        return Candidates(self._table[:, picked], own, self._scores.start + picked)

    def slopes(self, outputs: np.ndarray, tried: Candidates, Q: np.ndarray) -> np.ndarray:
        return _ranking(outputs, tried, Q)


class ByCoordinate:
    """One control at each state: its free value, each of its levels, and the free value moved up and down.

    The last two give a central difference of Q, which sees a jump where a derivative does not.
    """

    def __init__(self, problem: Problem, size: np.ndarray, rng: np.random.Generator) -> None:
        self._layout, self._levels, self._size, self._rng = (
            heads.layout(problem, "switch"),
            heads.levels(problem),
            size,
            rng,
        )
        self.count = len(self._levels) + 3
        low, high = self._bounds = problem.model.bounds
        self._inside = np.clip([low + _INSIDE * size, high - _INSIDE * size], low, high)
        # No critic smooths g, so few narrow differences would meet its jump. Noise smooths it over this much.
        self._last_width = np.minimum(POLICY_ITERATION.last_width * _as_strong_as_noise(problem, size), size)

    def candidates(self, outputs: np.ndarray, width: float, last: np.ndarray) -> Candidates:
        (m, options), columns = self._layout.shapes["scores"], np.arange(outputs.shape[1])
        free, modes = outputs[self._layout["direct"]], outputs[self._layout["scores"]].reshape(m, options, -1).argmin(1)
        own = np.where(modes > 0, self._levels[modes - 1, np.c_[:m]], free.clip(*self._bounds[..., None]))
        j = self._rng.integers(m, size=len(columns))
        widths = np.maximum(width * self._size[j], last * self._last_width[j])
        inside, move = self._inside[:, j], widths * (0.5 + self._rng.random(len(columns)))
        value = free[j, columns].clip(*inside)
        controls = own[:, None].repeat(options + 2, axis=1)
        tried = np.vstack([value, self._levels[:, j], (value + move).clip(*inside), (value - move).clip(*inside)])
        controls[j, :, columns] = tried.T
        return Candidates(controls, modes[j, columns], self._layout["scores"].start + j * options + np.c_[:options])

    def slopes(self, outputs: np.ndarray, tried: Candidates, Q: np.ndarray) -> np.ndarray:
        slopes, columns, options = _ranking(outputs, tried, Q), np.arange(outputs.shape[1]), len(tried.rows)
        j = (tried.rows[0] - self._layout["scores"].start) // options
        row, (up, down), size = self._layout["direct"].start + j, tried.controls[j, -2:, columns].T, self._size[j]
        slope = (Q[-2] - Q[-1]) * size / np.maximum(up - down, _INSIDE * size)
        # Beyond a bound, a value that is pushed further out is drawn back to it.
        beyond = (outputs[row, columns] - outputs[row, columns].clip(*self._bounds[:, j])) / size
        slopes[row, columns] = np.where(slope * beyond < 0, np.abs(slope) * np.tanh(beyond), slope)
        return slopes * len(self._size)
