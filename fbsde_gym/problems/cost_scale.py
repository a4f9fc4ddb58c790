"""The size of a cost, by what control can change. A constant that is added to the cost must not loosen any tolerance.

running: (steps, paths), each step's cost as it counts in the totals (paths,)    weights: (steps,), its discount
"""

import numpy as np


def above_the_floor(running: np.ndarray, totals: np.ndarray, weights: np.ndarray) -> float:
    """By how much the mean cost exceeds the least running cost at every step, and then the least terminal cost."""
    finite = np.isfinite(totals) & np.isfinite(running).all(axis=0)
    if not finite.any():
        return np.inf
    running, terminal = running[:, finite], (totals - running.sum(axis=0))[finite]
    floor = (running / np.maximum(weights, 1e-300)[:, None]).min() * weights.sum()
    return float(running.sum(axis=0).mean() - floor + terminal.mean() - terminal.min())


def cost_offset(cost: float, at_stake: float, slack: float = 4.0) -> float:
    """What to take off a cost, so that from 1 to `slack` times `at_stake` is left. For most costs that is nothing."""
    return float(np.clip(0.0, cost - slack * at_stake, cost - at_stake)) if 0 < at_stake < np.inf else 0.0
