"""An imported model's formulas, as a function of any kind of array."""

from collections.abc import Sequence
from functools import cached_property
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.graph import ONE, ZERO, Node, as_node
from fbsde_gym.tracing.native.scan import Scan
from fbsde_gym.tracing.program import MOST_INSTRUCTIONS, ON_NODES, ON_NUMPY, flatten
from fbsde_gym.tracing.stored import StoredFunction
from fbsde_gym.tracing.traced import Traced, flat, nodes

_UNLIMITED = 10**8  # instructions. Whoever compiles them says if they are too many.
_WORTH_COMPILING = 100


def inputs(count: int) -> np.ndarray:
    """A plain array of nodes, which is far quicker than a traced one."""
    return np.array([Node("input") for _ in range(count)], dtype=object)


class Formulas:
    """From the entries of some vectors to an array. Products with 0 and 1 are dropped, and repeats are merged."""

    def __init__(self, arguments: Sequence[np.ndarray], results: Any) -> None:
        given, results = [node for each in arguments for node in each], np.asarray(results, dtype=object)
        known: dict[float, Node] = {0.0: ZERO, 1.0: ONE}
        folding = ON_NODES | {"const": lambda value: known.setdefault(value, Node("const", value=value))}
        program = flatten(given, [*map(as_node, results.flat)], _UNLIMITED)
        for _ in range(2):  # the first pass leaves new numbers
            program = flatten(given, program.run(given, (), folding), _UNLIMITED)
        self.program, self.shape, self._size = program, results.shape, len(given)

    def __call__(self, *arrays: Array) -> Array:
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        if any(isinstance(array, Traced) for array in arrays):
            whole = np.concatenate([np.broadcast_to(nodes(a), (*batch, a.shape[-1])) for a in arrays], axis=-1)
            rows = [self.program.replay(flat(whole[row])) for row in np.ndindex(batch)]
            return nodes(nodes(rows).reshape(*batch, *self.shape))
        if not all(isinstance(array, np.ndarray) for array in arrays):
            xp = namespace(next(array for array in arrays if not isinstance(array, np.ndarray)))
            arrays = tuple(xp.broadcast_to(xp.asarray(a), (*batch, a.shape[-1])) for a in arrays)
            return StoredFunction(self.program, self.shape, 1.0, timed=False)(*arrays)
        if self._scan is None or not all(batch):
            return self.interpreted(*arrays)
        whole = np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in arrays], axis=-1)
        results = self._scan.once(whole.reshape(-1, self._size).T)
        return results.T.reshape(*batch, *self.shape).astype(np.result_type(*arrays))

    def interpreted(self, *arrays: np.ndarray) -> np.ndarray:
        """With one NumPy call for each instruction, and so with nothing to compile."""
        batch = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        columns = [column for array in arrays for column in np.moveaxis(array, -1, 0)]
        results = np.empty((len(self.program.outputs), *batch), np.result_type(*arrays))
        with np.errstate(all="ignore"):  # a branch that is not taken may be NaN
            for number, value in enumerate(self.program.run(columns, (), ON_NUMPY)):
                results[number] = value
        return np.moveaxis(results, 0, -1).reshape(*batch, *self.shape)

    @cached_property
    def _scan(self) -> Scan | None:
        worth_it = _WORTH_COMPILING < len(self.program.instructions) <= MOST_INSTRUCTIONS
        return Scan(self.program, self._size, 0, 0, 1) if worth_it else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_scan"}


class Imported:
    """Formulas as a function of a `Problem`. They take the vectors `used`, from among all of its `parameters`."""

    def __init__(self, formulas: Formulas, used: dict[str, int], parameters: Sequence[str]) -> None:
        self._formulas, self._used = formulas, used
        self.__signature__ = Signature([Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in parameters])

    def __call__(self, *arguments: Any, **named: Any) -> Array:
        given, x = dict(zip(self.__signature__.parameters, arguments, strict=False)) | named, arguments[0]
        arrays = []
        for name, size in self._used.items():
            array = namespace(x).asarray(given[name])
            arrays.append(array if array.ndim == x.ndim else array[..., None])
            if arrays[-1].shape[-1] != size:
                raise InputError(f"its input {name} has {size} entries, and the problem's has {arrays[-1].shape[-1]}")
        return self._formulas(*arrays)
