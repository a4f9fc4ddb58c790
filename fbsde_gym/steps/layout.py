"""Named blocks side by side in one vector. All other code asks a layout where a block is."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from fbsde_gym.tracing.arrays import Array, namespace, spread

Parts = dict[str, Array]  # by name, each of shape (..., *its block's shape)


class Layout:
    """A block's shape is a length, or a tuple: () for one number."""

    def __init__(self, **shapes: int | tuple[int, ...]) -> None:
        self.shapes = {name: shape if isinstance(shape, tuple) else (int(shape),) for name, shape in shapes.items()}
        self._places, self.size = dict[str, slice](), 0
        for name, shape in self.shapes.items():
            self._places[name] = slice(self.size, self.size + math.prod(shape))
            self.size = self._places[name].stop

    def __add__(self, other: Layout) -> Layout:
        return Layout(**self.shapes, **other.shapes)

    def __contains__(self, name: str) -> bool:
        return name in self.shapes

    def __getitem__(self, name: str) -> slice:
        return self._places[name]

    def part(self, vector: Array, name: str) -> Array:
        """A view of one block of `vector` (..., size)."""
        shape, place = self.shapes[name], self._places[name]
        block = vector[..., place if shape else place.start]
        return block.reshape(*vector.shape[:-1], *shape) if len(shape) > 1 else block

    def split(self, vector: Array) -> Parts:
        return {name: self.part(vector, name) for name in self.shapes}

    def join(self, parts: Mapping[str, Any], like: Array = None) -> Array:
        """Of this layout's blocks among `parts`. Given `like` (..., any), a block may be the same for the batch."""
        if like is None:
            name, shape = next(iter(self.shapes.items()))
            if len(self.shapes) == len(shape) == 1:
                return parts[name]
            like, batch = parts[name], parts[name].shape[: parts[name].ndim - len(shape)]
        else:
            batch = like.shape[:-1]
        xp, blocks = namespace(like), [like[..., :0]] * (not self.shapes)
        for name, shape in self.shapes.items():
            block = parts[name]
            if getattr(block, "shape", None) != (*batch, *shape):
                block = spread(xp.asarray(block), (*batch, *shape))
            blocks.append(block if len(shape) == 1 else block.reshape(*batch, math.prod(shape)))
        return xp.concatenate(blocks, axis=-1)
