"""Split the errors of free runs into the plant's noise and the sensors', by the likelihood of a Kalman filter."""

import numpy as np
from scipy.optimize import minimize

_MOST_SEGMENTS = 32
_RANGE = 6.0  # of a level's logarithm, about its first guess


def noise_levels(A: np.ndarray, errors: np.ndarray, seen: np.ndarray, guess: np.ndarray) -> list[np.ndarray]:
    """The standard deviations of each state's noise in a step and of each reading's.

    A (n, n) carries an error of the state on. `errors` and `seen` are (steps, segments, readings), which are the first
    states. `guess` has n + readings levels.
    """
    errors, seen = (each[:, :: 1 + errors.shape[1] // _MOST_SEGMENTS] for each in (errors, seen))
    n, p = len(A), errors.shape[-1]

    def losses(logs: np.ndarray) -> np.ndarray:
        """For a batch of levels (count, n + p): the negative log-likelihoods."""
        Q, R = (part[..., None] * np.eye(part.shape[1]) for part in np.hsplit((guess * np.exp(logs)) ** 2, [n]))
        P, x, loss = Q, np.zeros((len(logs), errors.shape[1], n)), np.zeros(len(logs))
        for error, counts in zip(errors, seen, strict=True):
            S, innovation = P[:, :p, :p] + R, (error - x[..., :p]) * counts
            gain, weighed = (precision := np.linalg.inv(S)) @ P[:, :p], innovation @ precision
            loss += (innovation * weighed).sum(axis=(1, 2)) + counts.sum() / p * np.linalg.slogdet(S)[1]
            x, P = (x + innovation @ gain) @ A.T, A @ (P - P[..., :p] @ gain) @ A.T + Q
            P = (P + P.mT) / 2
        return np.asarray(loss / seen.sum())

    def loss_and_slopes(logs: np.ndarray) -> tuple[float, np.ndarray]:
        loss, *nudged = losses(logs + 1e-5 * np.eye(n + p + 1, n + p, -1))
        return loss, (np.array(nudged) - loss) / 1e-5

    box, options = [(-_RANGE, _RANGE)] * (n + p), {"maxiter": 30, "ftol": 1e-4}
    logs = minimize(loss_and_slopes, np.zeros(n + p), jac=True, method="L-BFGS-B", bounds=box, options=options).x
    return np.split(guess * np.exp(logs), [n])
