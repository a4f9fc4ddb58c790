"""The checks of `terminate`."""

from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.problems.functions import ModelFunction

_DRAWS, _MOST_ENDED = 1024, 0.2
_SIGN = "An episode ends where terminate is ≥ 0, so write it as a difference, such as x[..., 0] - goal."


def as_exit(source: Any, probes: np.ndarray) -> ModelFunction | None:
    if source is not None and not callable(source):
        raise InputError(f"terminate must be a function of the state, not {source!r:.60}. {_SIGN}")
    return None if source is None else ModelFunction("terminate", source, (), probes, timed=False)


def check_starts(terminate: ModelFunction | None, starts: np.ndarray, what: str) -> None:
    """`starts` (count, n) are those of the function's own problem."""
    if terminate is not None and (ended := terminate(starts) >= 0).any():
        value = terminate(starts)[ended.argmax()]
        comparison = " A comparison will not do, as False counts as 0." * bool(value in (0, 1))
        raise InputError(f"{what} has already ended: terminate is {value:g} there. {_SIGN}{comparison}")


def check_drawn_starts(whole: Any) -> None:
    """Of an augmented problem. A few may lie in a goal by chance, and those episodes take their one step."""
    share = np.mean(whole.terminate(whole.draw_starts(np.random.default_rng(0), _DRAWS)) >= 0)
    if share > _MOST_ENDED:
        raise InputError(f"{share:.0%} of the starts have already ended. Narrow them, or draw them with start. {_SIGN}")
