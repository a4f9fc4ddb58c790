"""Run a traced step through time in float64, for many variants of many trajectories at once.

G trajectories, K steps, L variants of each.
carry: (G, c, L)    shared: (G, K, b), the same for all variants    results: (G, K, outputs, L)
"""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from fbsde_gym.threads import thread_limit
from fbsde_gym.tracing.native.cache import Kernel, compiled
from fbsde_gym.tracing.native.emit import INDEX, Emitter, vector_width
from fbsde_gym.tracing.native.programs import emit_program
from fbsde_gym.tracing.program import Program

_WIDTH = vector_width(np.float64)
_ARGUMENTS = ctypes.c_int64 * 8
_WORTH_A_THREAD = 2 * 10**7  # operations: some milliseconds


class Scan:
    """The program's inputs are the carry and then the shared numbers. Its first `fed_back` outputs renew the carry."""

    def __init__(self, program: Program, carried: int, shared: int, fed_back: int, steps: int) -> None:
        sizes = carried, shared, fed_back
        (address,) = compiled(["scan"], _write, program, *sizes, identity=(program.formulas, sizes))
        self._kernel, self._outputs = Kernel(address), len(program.outputs)
        self._work = program.work
        self._numbers, self._timetable = program.numbers, program.timetable(steps)

    def __call__(self, carry: np.ndarray, shared: np.ndarray, first_step: int = 0) -> np.ndarray:
        (groups, steps, _), variants = shared.shape, carry.shape[-1]
        lanes = -(-variants // _WIDTH) * _WIDTH
        work = np.empty((groups, carry.shape[-2], lanes))
        work[..., :variants], work[..., variants:] = carry, carry[..., -1:]
        results = np.empty((groups, steps, self._outputs, lanes))
        tables = work, np.ascontiguousarray(shared, float), results

        def run(*parts: np.ndarray) -> None:
            arrays = *parts, self._numbers, self._timetable[first_step:]
            arguments = np.array([*(array.ctypes.data for array in arrays), len(parts[0]), steps, lanes], np.int64)
            self._kernel(arguments.ctypes.data, 0)

        if groups > 1 and self._work * groups * steps * lanes > _WORTH_A_THREAD * _WIDTH:
            with ThreadPoolExecutor(count := min(groups, thread_limit())) as pool:
                list(pool.map(run, *(np.array_split(table, count) for table in tables)))
        else:
            run(*tables)
        return results[..., :variants]

    def once(self, inputs: np.ndarray, step: int = 0) -> np.ndarray:
        """One step of a program that shares and renews nothing, from (c, L) to (outputs, L), with little overhead."""
        if (lanes := inputs.shape[1]) % _WIDTH or not lanes:
            return self(inputs[None], np.zeros((1, 1, 0)), step)[0, 0]
        if not (inputs.flags.carray and inputs.dtype == float):
            inputs = np.array(inputs, float, order="C")
        results = np.empty((self._outputs, lanes))
        first, last = _address_of(inputs), _address_of(results)
        numbers, timetable, row = self._addresses
        arguments = _ARGUMENTS(
            first, first, last, numbers, timetable + row * range(len(self._timetable))[step], 1, 1, lanes
        )
        self._kernel(ctypes.addressof(arguments), 0)
        return results

    @cached_property
    def _addresses(self) -> tuple[int, int, int]:
        """Of the numbers and the timetable, and the bytes in a row of that."""
        return self._numbers.ctypes.data, self._timetable.ctypes.data, self._timetable[0].nbytes


def _address_of(array: np.ndarray) -> int:
    """Several times quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


def _write(module: Any, program: Program, carried: int, shared: int, fed_back: int) -> None:
    names = ["carry", "shared", "results", "numbers", "timetable"]
    code = Emitter(module, "scan", np.float64, names, ["groups", "steps", "lanes"])
    builder, at, (groups, steps, lanes, _) = code.ir, code.pointers, code.numbers.values()
    with code.loop(groups) as group, code.loop(steps) as k, code.loop(builder.sdiv(lanes, INDEX(_WIDTH))) as vector:
        point = builder.add(builder.mul(group, steps), k)
        carry = at["carry"].at(builder.mul(group, lanes), carried).at(vector, _WIDTH)
        results = at["results"].at(builder.mul(point, lanes), len(program.outputs)).at(vector, _WIDTH)
        inputs = [carry.at(lanes, row).load for row in range(carried)]
        inputs += [at["shared"].at(point, shared).at(row).broadcast for row in range(shared)]
        outputs = emit_program(program, inputs, at["numbers"], at["timetable"].at(k, len(program.timed)))
        for row, output in enumerate(outputs):
            results.at(lanes, row).store(output)
            if row < fed_back:
                carry.at(lanes, row).store(output)
    code.finish()
