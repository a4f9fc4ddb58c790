"""How many threads this process may use, and limits on the thread pools of BLAS and torch."""

import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
_CHOSEN: ContextVar[int | None] = ContextVar("threads", default=None)


def usable_cores() -> int:
    """The cores that this process may run on, or a container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.floor(min(cores, cpu_quota())))


def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """In cores: the least of this process's control group and its ancestors, under cgroup v2 or v1."""
    groups, quotas = {Path()}, [math.inf]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.rpartition(":")[2].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            folder = root / group if len(files) == 1 else root / "cpu" / group
            with suppress(OSError, ValueError):  # "max" means no limit
                quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                quotas += [quota / period] * (quota > 0)
    return min(quotas)


def thread_limit() -> int:
    """The usable cores, or the lowest limit that the user has set."""
    if chosen := _CHOSEN.get():
        return min(chosen, usable_cores())
    given = (os.environ.get(name, "").split(",")[0].strip() for name in THREAD_VARIABLES)
    limits = [usable_cores(), *(int(value) for value in given if value.isdigit())]
    if "torch" in sys.modules:
        limits.append(sys.modules["torch"].get_num_threads())
    return min(limit for limit in limits if limit > 0)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """A count takes the place of every other limit."""
    token = _CHOSEN.set(count)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


class _Holders:
    """Of a process-wide limit. The first to enter notes how things stood, and the last to leave puts that back."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.before: Any = None


_BLAS, _TORCH = _Holders(), _Holders()


@cache
def _thread_pools(*, per_thread: bool) -> Any:
    """A limit on MKL, or on a BLAS that uses OpenMP, holds only in the thread that sets it."""
    pools = ThreadpoolController().select(user_api="blas")
    local = {each["filepath"]: each["internal_api"] == "mkl" or "openmp" in each.values() for each in pools.info()}
    return pools.select(filepath=[path for path in local if local[path] == per_thread])


def _set_blas_threads(pools: Any, counts: list[int] | None = None) -> list[int]:
    """To 1 by default. Returns the counts that it replaced."""
    before = [pool.num_threads for pool in pools.lib_controllers]
    for pool, count in zip(pools.lib_controllers, counts or [1] * len(before), strict=True):
        pool.set_num_threads(count)
    # threadpoolctl 3.8 now ignores all other threads, until this one leaves a limit of its own.
    with pools.limit(limits=1):
        return before


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads would spin on the kernels' cores, and their number would change a sum's rounding."""
    shared, own = _thread_pools(per_thread=False), _thread_pools(per_thread=True)
    with _BLAS.lock:
        own_counts = _set_blas_threads(own)
        if not _BLAS.count:
            _BLAS.before = _set_blas_threads(shared)
        _BLAS.count += 1
    try:
        yield
    finally:
        with _BLAS.lock:
            _set_blas_threads(own, own_counts)
            _BLAS.count -= 1
            if not _BLAS.count:
                _set_blas_threads(shared, _BLAS.before)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    import torch

    with _TORCH.lock:
        own = torch.get_num_threads()
        _TORCH.before, _TORCH.count = _TORCH.before if _TORCH.count else own, _TORCH.count + 1
        torch.set_num_threads(count)
    try:
        yield
    finally:
        with _TORCH.lock:
            _TORCH.count -= 1
            torch.set_num_threads(own if _TORCH.count else _TORCH.before)
