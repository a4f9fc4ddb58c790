"""The types of the public interface's arguments."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np


class SupportsArray(Protocol):
    """A NumPy array or number, a torch tensor, or a data frame."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = float | SupportsArray | Sequence[float | SupportsArray] | Sequence[Sequence[float]]
Flags: TypeAlias = bool | SupportsArray | Sequence[bool]
Function: TypeAlias = Callable[..., Any]  # of a model, on any kind of array
Term: TypeAlias = Function | Numbers  # a function of a model, or a constant in its place
State: TypeAlias = tuple[np.ndarray, ...]  # what `predict` hands back and forth
Setting: TypeAlias = bool | str | Numbers | dict[str, Any] | None  # a value that a TOML file can hold
