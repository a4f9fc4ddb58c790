"""A small vocabulary for writing SIMD code as LLVM IR. Python runs once; the IR runs per call."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partialmethod
from typing import Any

import numpy as np
from llvmlite import ir

INDEX, INT = ir.IntType(64), ir.IntType(32)
_VECTOR_BYTES = 64  # LLVM splits a vector into the processor's own registers
KERNEL = ir.FunctionType(ir.VoidType(), [INDEX.as_pointer(), INDEX])
_FUSED = ("contract",)  # lets a multiply and an add fuse, and nothing that would hide a NaN


def vector_width(dtype: Any) -> int:
    return _VECTOR_BYTES // np.dtype(dtype).itemsize


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size, width = int(np.prod(shape)), vector_width(dtype)
    memory = np.zeros(size + width, dtype=dtype)
    skip = -memory.ctypes.data % _VECTOR_BYTES // memory.itemsize
    return memory[skip : skip + size].reshape(shape)


class Vector:
    def __init__(self, code: Emitter, value: ir.Value) -> None:
        self.code, self.value = code, value

    @property
    def width(self) -> int:
        return int(self.value.type.count)

    @property
    def bits(self) -> int:
        return 64 if isinstance(self.value.type.element, ir.DoubleType) else 32

    def like(self, other: Vector | float) -> Vector:
        if isinstance(other, Vector):
            return other
        number = float(np.float32(other)) if self.bits == 32 else float(other)
        return Vector(self.code, ir.Constant(self.value.type, [number] * self.width))

    def with_bits(self, bits: int) -> Vector:
        """The same numbers in float32 or float64."""
        if bits == self.bits:
            return self
        kind, convert = (ir.DoubleType(), self.code.ir.fpext) if bits == 64 else (ir.FloatType(), self.code.ir.fptrunc)
        return Vector(self.code, convert(self.value, ir.VectorType(kind, self.width)))

    def _binary(self, op: str, other: Vector | float) -> Vector:
        return Vector(self.code, getattr(self.code.ir, op)(self.value, self.like(other).value, flags=_FUSED))

    __add__, __sub__ = partialmethod(_binary, "fadd"), partialmethod(_binary, "fsub")
    __mul__, __truediv__ = partialmethod(_binary, "fmul"), partialmethod(_binary, "fdiv")

    def __rsub__(self, other: float) -> Vector:
        return self.like(other) - self

    def __neg__(self) -> Vector:
        return Vector(self.code, self.code.ir.fneg(self.value))

    def where(self, comparison: str, other: Vector | float, then: Vector | float, otherwise: Vector | float) -> Vector:
        """`then` where the comparison of self with other holds. No comparison holds for NaN."""
        holds = self.code.ir.fcmp_ordered(comparison, self.value, self.like(other).value)
        return Vector(self.code, self.code.ir.select(holds, self.like(then).value, self.like(otherwise).value))

    def clip(self, low: float, high: float) -> Vector:
        raised = self.where("<", low, low, self)
        return raised.where(">", high, high, raised)

    def finite(self) -> Vector:
        """0 in place of NaN and infinity."""
        return self.intrinsic("fabs").where("<", np.inf, self, 0.0)

    def total(self) -> Vector:
        """The sum of the lanes, as a vector of one."""
        half = self.width // 2
        if not half:
            return self
        return (self.shuffle(self, [*range(half)]) + self.shuffle(self, [*range(half, 2 * half)])).total()

    def intrinsic(self, name: str, *others: Vector) -> Vector:
        module, kind, values = self.code.ir.module, self.value.type, [each.value for each in (self, *others)]
        name = f"llvm.{name}.v{self.width}f{self.bits}"
        function = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind] * len(values)), name)
        return Vector(self.code, self.code.ir.call(function, values))

    def shuffle(self, other: Vector, picks: list[int]) -> Vector:
        """Lanes of self followed by other, by number."""
        mask = ir.Constant(ir.VectorType(INT, len(picks)), picks)
        return Vector(self.code, self.code.ir.shuffle_vector(self.value, other.value, mask))


class Pointer:
    """The address of a float."""

    def __init__(self, code: Emitter, value: ir.Value) -> None:
        self.code, self.value = code, value

    def at(self, index: Any, stride: int = 1) -> Pointer:
        """`index * stride` floats further on. The index is a Python int or a loop's counter."""
        builder = self.code.ir
        offset = INDEX(index * stride) if isinstance(index, int) else builder.mul(index, INDEX(stride))
        return Pointer(self.code, builder.gep(self.value, [offset]))

    def _as_vector(self, width: int) -> ir.Value:
        return self.code.ir.bitcast(self.value, ir.VectorType(self.code.float, width or self.code.width).as_pointer())

    def load(self, width: int = 0) -> Vector:
        return Vector(self.code, self.code.ir.load(self._as_vector(width), align=4))

    def store(self, vector: Vector) -> None:
        self.code.ir.store(vector.value, self._as_vector(vector.width), align=4)

    def add(self, vector: Vector) -> None:
        self.store(self.load(vector.width) + vector)

    def prefetch(self) -> None:
        """Start to bring this vector into the cache. The address need not be valid."""
        builder, kinds = self.code.ir, [self.value.type, INT, INT, INT]
        function = builder.module.globals.get("llvm.prefetch.p0")
        function = function or ir.Function(builder.module, ir.FunctionType(ir.VoidType(), kinds), "llvm.prefetch.p0")
        builder.call(function, [self.value, INT(0), INT(2), INT(1)])

    def broadcast(self, width: int = 0) -> Vector:
        one = self.load(1)
        return one.shuffle(one, [0] * (width or self.code.width))


class Emitter:
    """Writes one function `void name(int64 *arguments, int64 chunk)`.

    The arguments are the addresses of `pointers`, which must not overlap, and then `numbers`.
    """

    def __init__(self, module: ir.Module, name: str, dtype: Any, pointers: list[str], numbers: list[str]) -> None:
        self.float = ir.DoubleType() if np.dtype(dtype) == np.float64 else ir.FloatType()
        self.dtype, self.width = dtype, vector_width(dtype)
        self.buffers: dict[str, tuple[Pointer, Pointer]] = {}  # for the arguments and results of each subroutine
        kinds = [self.float.as_pointer()] * len(pointers) + [INDEX] * (len(numbers) + 1)
        body = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), f"{name}_body")
        body.linkage = "internal"
        for argument in body.args[: len(pointers)]:
            argument.add_attribute("noalias")
        self.pointers = {name: Pointer(self, arg) for name, arg in zip(pointers, body.args, strict=False)}
        self.numbers = dict(zip([*numbers, "chunk"], body.args[len(pointers) :], strict=True))
        self._entry, self.ir = (ir.IRBuilder(body.append_basic_block()) for _ in range(2))
        self._entry.position_before(self._entry.branch(self.ir.block))

        outer = ir.Function(module, KERNEL, name)
        unpack = ir.IRBuilder(outer.append_basic_block())
        values = [unpack.load(unpack.gep(outer.args[0], [INDEX(i)])) for i in range(len(kinds) - 1)]
        values[: len(pointers)] = [unpack.inttoptr(value, kinds[0]) for value in values[: len(pointers)]]
        unpack.call(body, [*values, outer.args[1]])
        unpack.ret_void()

    def constant(self, value: float, width: int = 0) -> Vector:
        return Vector(self, ir.Constant(ir.VectorType(self.float, width or self.width), None)).like(value)

    def memory(self, vectors: int, width: int = 0) -> Pointer:
        """Room on the stack."""
        slot = self._entry.alloca(ir.ArrayType(ir.VectorType(self.float, width or self.width), vectors))
        return Pointer(self, self.ir.bitcast(slot, self.float.as_pointer()))

    def variable(self, initial: Vector) -> Pointer:
        """A vector that a loop can update. LLVM keeps it in registers."""
        slot = self.memory(1, initial.width)
        slot.store(initial)
        return slot

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Emit the block once, to run `count` ≥ 1 times. Yields the counter."""
        before, body = self.ir.block, self.ir.append_basic_block()
        self.ir.branch(body)
        self.ir.position_at_end(body)
        counter = self.ir.phi(INDEX)
        counter.add_incoming(INDEX(0), before)
        yield counter
        following, after = self.ir.add(counter, INDEX(1)), self.ir.append_basic_block()
        counter.add_incoming(following, self.ir.block)
        end = INDEX(count) if isinstance(count, int) else count
        self.ir.cbranch(self.ir.icmp_signed("<", following, end), body, after)
        self.ir.position_at_end(after)

    def when(self, number: Any, comparison: str, other: Any = 0) -> Any:
        """Emit the block to run only if the comparison of two whole numbers holds."""
        other = INDEX(other) if isinstance(other, int) else other
        return self.ir.if_then(self.ir.icmp_signed(comparison, number, other))

    def share(self, count: Any) -> list[Any]:
        """The first of `count` items that falls to this chunk, and the first of the next chunk."""
        chunk, chunks = self.numbers["chunk"], self.numbers["chunks"]
        return [self.ir.sdiv(self.ir.mul(count, each), chunks) for each in (chunk, self.ir.add(chunk, INDEX(1)))]

    def finish(self) -> None:
        self.ir.ret_void()
