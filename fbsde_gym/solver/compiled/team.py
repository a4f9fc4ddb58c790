"""Threads that run the shares of a kernel.

Waking a thread takes as long as a whole rollout, so helpers wait for the next kernel in compiled code, and go to
sleep only after a while without one. The caller takes shares from the front and helpers from the back. So each
mostly meets its own data again, and the caller never waits for a helper that has not begun.

The board holds the kernel, its arguments, the number of shares done, and the open ones as front + 2³² back.
"""

import ctypes
import platform
import threading
from functools import cache

import numpy as np

from fbsde_gym.tracing.native.cache import compiled
from fbsde_gym.tracing.native.emit import aligned

_X86 = platform.machine().lower() in ("x86_64", "amd64")
_SPINS = 200_000 if _X86 else 5_000_000  # a few milliseconds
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
  %share = select i1 %front, i64 %first, i64 %last
  %kernel = load ptr, ptr %board
  %place = getelementptr i64, ptr %board, i64 1
  %arguments = load ptr, ptr %place
  call void %kernel(ptr %arguments, i64 %share)
  %done = getelementptr i64, ptr %board, i64 2
  atomicrmw add ptr %done, i64 1 release
  br label %again
again:
  ret i1 true
none:
  PAUSE
  ret i1 false
}

define void @lead(ptr %board, ptr %kernel, ptr %arguments, i64 %shares) {
  %place = getelementptr i64, ptr %board, i64 1
  %done = getelementptr i64, ptr %board, i64 2
  %open = getelementptr i64, ptr %board, i64 3
  store ptr %kernel, ptr %board
  store ptr %arguments, ptr %place
  store atomic i64 0, ptr %done monotonic, align 8
  %word = shl i64 %shares, 32
  store atomic i64 %word, ptr %open release, align 8
  br label %loop
loop:
  call i1 @take(ptr %board, i1 true)
  %count = load atomic i64, ptr %done acquire, align 8
  %finished = icmp eq i64 %count, %shares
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
    return ctypes.CFUNCTYPE(None, pointer, pointer, pointer, number)(lead), ctypes.CFUNCTYPE(None, pointer, number)(
        help_
    )


class Team:
    def __init__(self, threads: int) -> None:
        (self._lead, self._help), self._board = _functions(), aligned((8,), np.int64)
        self._address, self._closed = self._board.ctypes.data, False
        self._awake = [threading.Event() for _ in range(threads - 1)]
        for awake in self._awake:
            threading.Thread(target=self._serve, args=[awake], daemon=True).start()

    def run(self, kernel: int, arguments: int, shares: int) -> None:
        """Call the kernel at this address once for each share. Even Ctrl-C waits until all have returned."""
        for awake in self._awake:
            if not awake.is_set():
                awake.set()
        self._lead(self._address, kernel, arguments, shares)

    def close(self) -> None:
        self._closed = True
        for awake in self._awake:
            awake.set()

    def _serve(self, awake: threading.Event) -> None:
        while not self._closed and awake.wait():
            self._help(self._address, _SPINS)
            awake.clear()
