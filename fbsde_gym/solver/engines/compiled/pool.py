"""A thread pool that runs the chunks of a kernel.

Waking a thread takes as long as a whole rollout, so workers wait for the next kernel in compiled code. They yield their
core while they wait, and go to sleep after a while without work. The caller takes chunks from the front and workers
from the back. So each mostly meets its own data again, and the caller never waits for a worker that has not begun.

The board holds the kernel, its arguments, the number of chunks done, the open ones as front + 2³² back, and the
address of the system's function that yields.
"""

import ctypes
import platform
import sys
import threading
from functools import cache, partial

import numpy as np

from fbsde_gym.tracing.native.cache import compiled
from fbsde_gym.tracing.native.emit import aligned

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PATIENCE = 2**16  # polls: a millisecond or two
_SOURCE = """
declare void @llvm.x86.sse2.pause()

define internal i1 @take(ptr %board, i1 %front) {
  %open = getelementptr i64, ptr %board, i64 3
  %word = load atomic i64, ptr %open acquire, align 8
  %first = and i64 %word, 4294967295
  %end = lshr i64 %word, 32
  %any = icmp ult i64 %first, %end
  br i1 %any, label %claim, label %none
claim:
  %change = select i1 %front, i64 1, i64 -4294967296
  %new = add i64 %word, %change
  %result = cmpxchg ptr %open, i64 %word, i64 %new acq_rel acquire
  %won = extractvalue {i64, i1} %result, 1
  br i1 %won, label %work, label %again
work:
  %last = sub i64 %end, 1
  %chunk = select i1 %front, i64 %first, i64 %last
  %kernel = load ptr, ptr %board
  %place = getelementptr i64, ptr %board, i64 1
  %arguments = load ptr, ptr %place
  call void %kernel(ptr %arguments, i64 %chunk)
  %done = getelementptr i64, ptr %board, i64 2
  atomicrmw add ptr %done, i64 1 release
  br label %again
again:
  ret i1 true
none:
  ret i1 false
}

define internal void @wait(ptr %board, i64 %polls) {
  PAUSE
  %phase = and i64 %polls, 63
  %due = icmp eq i64 %phase, 63
  br i1 %due, label %yield, label %exit
yield:
  %place = getelementptr i64, ptr %board, i64 4
  %function = load ptr, ptr %place
  call i32 %function()
  br label %exit
exit:
  ret void
}

define void @lead(ptr %board, ptr %kernel, ptr %arguments, i64 %chunks) {
entry:
  %place = getelementptr i64, ptr %board, i64 1
  %done = getelementptr i64, ptr %board, i64 2
  %open = getelementptr i64, ptr %board, i64 3
  store ptr %kernel, ptr %board
  store ptr %arguments, ptr %place
  store atomic i64 0, ptr %done monotonic, align 8
  %word = shl i64 %chunks, 32
  store atomic i64 %word, ptr %open release, align 8
  br label %loop
loop:
  %polls = phi i64 [0, %entry], [%next, %loop]
  %busy = call i1 @take(ptr %board, i1 true)
  %longer = add i64 %polls, 1
  %next = select i1 %busy, i64 0, i64 %longer
  call void @wait(ptr %board, i64 %next)
  %count = load atomic i64, ptr %done acquire, align 8
  %finished = icmp eq i64 %count, %chunks
  br i1 %finished, label %exit, label %loop
exit:
  ret void
}

define void @help(ptr %board, i64 %patience) {
entry:
  br label %loop
loop:
  %idle = phi i64 [0, %entry], [%next, %loop]
  %busy = call i1 @take(ptr %board, i1 false)
  %longer = add i64 %idle, 1
  %next = select i1 %busy, i64 0, i64 %longer
  call void @wait(ptr %board, i64 %next)
  %bored = icmp ugt i64 %next, %patience
  br i1 %bored, label %exit, label %loop
exit:
  ret void
}
""".replace("PAUSE", "call void @llvm.x86.sse2.pause()" * _X86)


@cache
def _functions() -> tuple[ctypes._CFuncPtr, ctypes._CFuncPtr]:  # type: ignore[name-defined]
    lead, help_ = compiled(["lead", "help"], lambda module: _SOURCE, identity=None)
    pointer, number = ctypes.c_void_p, ctypes.c_int64
    returning_nothing = partial(ctypes.CFUNCTYPE, None)
    return returning_nothing(pointer, pointer, pointer, number)(lead), returning_nothing(pointer, number)(help_)


def address(array: np.ndarray) -> int:
    """Several times quicker than `array.ctypes.data`, which matters at ten calls an iteration."""
    quick = array.size and array.flags.writeable
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if quick else array.ctypes.data


class ThreadPool:
    def __init__(self, threads: int) -> None:
        (self._lead, self._help), self._board = _functions(), aligned((8,), np.int64)
        self._address, self._closed = self._board.ctypes.data, False
        if sys.platform == "win32":
            give_way = ctypes.windll.kernel32.SwitchToThread
        else:
            give_way = ctypes.CDLL(None).sched_yield
        self._board[4] = ctypes.cast(give_way, ctypes.c_void_p).value
        self._awake = [threading.Event() for _ in range(threads - 1)]
        for awake in self._awake:
            threading.Thread(target=self._serve, args=[awake], daemon=True).start()

    def run(self, kernel: int, arguments: int, chunks: int) -> None:
        """Call the kernel at this address once for each chunk. Even Ctrl-C waits until all have returned."""
        for awake in self._awake[: chunks - 1]:
            if not awake.is_set():
                awake.set()
        self._lead(self._address, kernel, arguments, chunks)

    def close(self) -> None:
        self._closed = True
        for awake in self._awake:
            awake.set()

    def _serve(self, awake: threading.Event) -> None:
        while not self._closed and awake.wait():
            self._help(self._address, _PATIENCE)
            awake.clear()
