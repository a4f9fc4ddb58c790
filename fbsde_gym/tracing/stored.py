"""A traced function as plain data, and back. Loading it runs none of the file's own code."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fbsde_gym.tracing.arrays import Array, namespace
from fbsde_gym.tracing.program import Program

_NUMPY_NAMES = {
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "neg": "negative",
    "pow": "power",
    "select": "where",
}
_UNCHANGED = [
    "add",
    "sin",
    "cos",
    "arctan",
    "exp",
    "log",
    "log1p",
    "tanh",
    "sqrt",
    "floor",
    "maximum",
    "minimum",
    "where",
]


@dataclass(frozen=True)
class StoredFunction:
    """Of (x), (x, t) or (x, u, t), on any kind of array."""

    program: Program
    shape: tuple[int, ...]
    dt: float

    def __call__(self, x: Array, t: Any = 0.0, last: float | None = None) -> Array:
        xp, (arrays, t) = namespace(x), ([x], t) if last is None else ([x, t], last)  # u comes before t
        operations = {
            op: getattr(xp, name)
            for op, name in (_NUMPY_NAMES | dict(zip(_UNCHANGED, _UNCHANGED, strict=True))).items()
        }
        operations |= {op: lambda a, b, op=op: getattr(xp, op)(a, b) * 1.0 for op in ("less", "less_equal", "equal")}
        operations |= {
            "const": float,
            "detach": lambda a: a,
            "product": lambda A, v: xp.moveaxis(xp.stack(v, axis=-1) @ A.T, -1, 0),
        }
        timed = [float(values[round(t / self.dt)]) for values in self.program.timed]
        outputs = self.program.run(
            [array[..., i] for array in arrays for i in range(array.shape[-1])], timed, operations
        )
        return xp.stack([x[..., 0], *outputs], axis=-1)[..., 1:].reshape(*x.shape[:-1], *self.shape)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> StoredFunction:
        code = data["program"]
        instructions = tuple((op, tuple(args)) for op, args in code["instructions"])
        arrays = (tuple(map(np.array, code[name])) for name in ("timed", "matrices"))
        return cls(
            Program(instructions, tuple(code["outputs"]), tuple(code["constants"]), *arrays),
            tuple(data["shape"]),
            data["dt"],
        )
