"""Fit a state-space model to the errors of its free runs, by multiple shooting and Levenberg–Marquardt.

All is standardised. A step adds unit · (s A + tanh(s V) U) to the state, with s = (its features, u, 1).
Each segment of the log has a start of its own, which is fitted too. Arrays are by step, and then by segment.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fbsde_gym.problems.angles import Angles, features, tangents
from fbsde_gym.problems.fitting.subspace import Run, regression

_FAR = 1e3  # at which a run that diverges is stopped
_LINEAR_DECAY = 0.01  # or a short log would fit a fast unstable mode that cancels a stable one
_PRIOR = 0.1  # that holds the starts near their first estimates, and so fixes the hidden states' units
_SETTLED = 1e-3  # a smaller gain in the logarithm of the error ends the fit
_EXACT = 1e-12  # a mean square error that is mere rounding


@dataclass(frozen=True)
class StateSpace:
    A: np.ndarray
    V: np.ndarray
    U: np.ndarray
    unit: np.ndarray  # (n,): a typical change in one step
    angles: Angles

    @staticmethod
    def linear(runs: list[Run], angles: Angles) -> "StateSpace":
        """By least squares on single steps."""
        points = np.vstack([np.hstack([features(run.x, angles), run.u])[:-1] for run in runs])
        changes = np.vstack([np.diff(run.x, axis=0) for run in runs])
        unit = np.sqrt(np.mean(changes**2, axis=0)) + 1e-12
        A = regression(points, changes / unit)
        return StateSpace(A, A[:, :0], A[:0], unit, angles)

    def widened(self, width: int, rng: np.random.Generator) -> "StateSpace":
        """The same model, under a network that adds next to nothing yet."""
        V = rng.normal(0, len(self.A) ** -0.5, (len(self.A), width))
        return replace(self, V=V, U=rng.normal(0, 1e-3, (width, len(self.unit))))

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([self.A.ravel(), self.V.ravel(), self.U.ravel()])

    def with_weights(self, weights: np.ndarray) -> "StateSpace":
        A, V, U = np.split(weights, np.cumsum([self.A.size, self.V.size]))
        return replace(self, A=A.reshape(self.A.shape), V=V.reshape(self.V.shape), U=U.reshape(self.U.shape))

    def inputs(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([features(x, self.angles), u, np.ones_like(u[..., :1])], axis=-1)

    def step(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        s = self.inputs(x, u)
        return np.asarray(x + self.unit * (s @ self.A + np.tanh(s @ self.V) @ self.U).clip(-_FAR, _FAR))

    def run(self, starts: np.ndarray, u: np.ndarray) -> np.ndarray:
        path = [starts]
        for each in u[:-1]:
            path.append(self.step(path[-1], each))
        return np.array(path)

    def jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the next state, in the state (..., n, n) and in the weights (..., n, any)."""
        s, n = self.inputs(x, u), len(self.unit)
        hidden, eye = np.tanh(s @ self.V), np.diag(self.unit)
        gains = (1 - hidden**2)[..., None, :] * (self.U * self.unit).T
        slopes = (eye @ self.A.T + gains @ self.V.T)[..., : n + len(self.angles)] * tangents(x, self.angles)[
            ..., None, :
        ]
        slopes[..., list(self.angles)] += slopes[..., n:]
        parts = (a[..., None, :, None] * b[..., None, :] for a, b in ((s, eye), (s, gains), (hidden, eye)))
        return np.eye(n) + slopes[..., :n], np.concatenate([a.reshape(*x.shape, -1) for a in parts], axis=-1)


class Segments(NamedTuple):
    y: np.ndarray  # NaN where a reading is missing
    u: np.ndarray
    logged: np.ndarray  # False beyond the end of a shorter one
    guesses: np.ndarray  # (segments, n): of their starts
    numbers: np.ndarray  # of each one's run

    @staticmethod
    def of(logs: list[Run], runs: list[Run], longest: int) -> "Segments":
        """Each log in equal parts. `runs` hold an estimate of their whole states."""
        cuts = [np.array_split(np.arange(len(run.x)), -(-len(run.x) // longest)) for run in runs]
        pieces = [(number, rows) for number, each in enumerate(cuts) for rows in each]
        steps = np.arange(max(len(rows) for _, rows in pieces))
        parts = [logs[number].part(rows[steps.clip(max=len(rows) - 1)]) for number, rows in pieces]
        y, u = (np.stack(each, axis=1) for each in zip(*parts, strict=True))
        logged = steps[:, None] < [len(rows) for _, rows in pieces]
        guesses = np.array([runs[number].x[rows[0]] for number, rows in pieces])
        return Segments(y, u, logged, guesses, np.array([number for number, _ in pieces]))

    @property
    def seen(self) -> np.ndarray:
        return np.asarray(self.logged[..., None] & np.isfinite(self.y))

    def errors(self, path: np.ndarray) -> np.ndarray:
        return np.where(self.seen, path[..., : self.y.shape[-1]] - self.y, 0.0)

    def mean_squares(self, path: np.ndarray) -> np.ndarray:
        return np.asarray((self.errors(path) ** 2).sum(axis=(0, 1)) / self.seen.sum(axis=(0, 1)).clip(1) + _EXACT)

    def as_runs(self, path: np.ndarray) -> list[Run]:
        """The runs that it was cut from, with these states."""
        kept = [self.logged.T & (self.numbers == number)[:, None] for number in range(self.numbers[-1] + 1)]
        return [Run(path.swapaxes(0, 1)[rows], self.u.swapaxes(0, 1)[rows]) for rows in kept]


def shoot(
    model: StateSpace, data: Segments, starts: np.ndarray, iterations: int, decay: float | None = 0.0
) -> tuple[StateSpace, np.ndarray]:
    """The model and its free runs. It minimises the mean logarithm of each reading's squared error.

    `decay` is the weight decay of the network. With None the model stays as it is, and only the starts are fitted.
    """
    count = 0 if decay is None else len(model.weights)
    decays, prior = np.where(np.arange(count) >= model.A.size, decay or 0.0, _LINEAR_DECAY), _PRIOR / len(starts)

    def loss_of(model: StateSpace, starts: np.ndarray) -> tuple[float, np.ndarray]:
        path = model.run(starts, data.u)
        penalty = decays @ model.weights[:count] ** 2 + prior * ((starts - data.guesses) ** 2).sum()
        return float(np.log(data.mean_squares(path)).mean() + penalty), path

    (loss, path), damping, stalled = loss_of(model, starts), 1e-2, 0
    for _ in range(iterations):
        weight = (data.mean_squares(path) * data.seen.sum(axis=(0, 1)).clip(1) * data.y.shape[-1]) ** -0.5
        J = _sensitivities(model, path, data, count) * (data.seen * weight)[..., None]
        J, errors = (
            a.swapaxes(0, 1).reshape(len(starts), -1, a.shape[-1]) for a in (J, (data.errors(path) * weight)[..., None])
        )
        shared, own, flat = J[..., :count], J[..., count:], J.reshape(-1, J.shape[-1])[:, :count]
        H, g = flat.T @ flat + np.diag(decays), flat.T @ errors.ravel() + decays * model.weights[:count]
        mixed, blocks = own.mT @ shared, own.mT @ own + prior * np.eye(starts.shape[1])
        slopes = own.mT @ errors + prior * (path[0] - data.guesses)[..., None]
        for _ in range(12):
            change, moves = _damped_step(H, g, mixed, blocks, slopes, damping)
            tried = model.with_weights(model.weights - change) if count else model
            if (found := loss_of(tried, path[0] - moves))[0] < loss:
                break
            damping *= 5
        else:
            break
        stalled = stalled + 1 if loss - found[0] < _SETTLED else 0
        model, (loss, path), damping = tried, found, damping / 4
        if stalled == 3:
            break
    return model, path


def _sensitivities(model: StateSpace, path: np.ndarray, data: Segments, count: int) -> np.ndarray:
    """Of the readings, in the first `count` weights and then in their segment's start."""
    (segments, n), p = path.shape[1:], data.y.shape[-1]
    in_state, in_weights = model.jacobians(path, data.u)
    now, found = np.zeros((segments, n, count + n)), np.empty((len(path), segments, p, count + n))
    now[..., count:] = np.eye(n)
    for k in range(len(path)):
        found[k], now = now[:, :p], (in_state[k] @ now).clip(-1e8, 1e8)
        now[..., :count] += in_weights[k, ..., :count]
    return found


def _damped_step(
    H: np.ndarray, g: np.ndarray, mixed: np.ndarray, blocks: np.ndarray, slopes: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of the weights and of the starts, which the Schur complement eliminates."""
    blocks = blocks * (1 + (damping + 1e-12) * np.eye(blocks.shape[-1]))
    solved, rows = np.linalg.solve(blocks, np.concatenate([mixed, slopes], axis=-1)), np.prod(mixed.shape[:2])
    eliminated = mixed.reshape(rows, -1).T @ solved.reshape(rows, -1)
    floor = np.median(np.diag(H)) if len(H) else 0.0
    H = H + (damping + 1e-12) * np.diag(np.diag(H) + floor) - eliminated[:, :-1]
    change = np.linalg.solve(H, g - eliminated[:, -1])
    return change, solved[..., -1] - solved[..., :-1] @ change
