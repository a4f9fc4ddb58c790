"""Choose the engine and the number of threads."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from fbsde_gym.checks import InputError
from fbsde_gym.problems.problem import Problem
from fbsde_gym.progress import notify
from fbsde_gym.solver.fbsde import Engine
from fbsde_gym.solver.networks import Architecture
from fbsde_gym.tracing.graph import UntraceableError

ENGINES = ("auto", "compiled", "torch")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def thread_limit() -> int:
    """The cores that this process may use, or the lowest limit that the user has set."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    given = (os.environ.get(name, "").split(",")[0].strip() for name in THREAD_VARIABLES)
    limits += [int(value) for value in given if value.isdigit()]
    if "torch" in sys.modules:
        limits.append(sys.modules["torch"].get_num_threads())
    return min(limit for limit in limits if limit > 0)


@contextmanager
def open_engine(
    choice: str, problem: Problem, shape: Architecture, device: str = "cpu", threads: int | None = None
) -> Iterator[Engine]:
    threads = threads or thread_limit()
    if choice != "torch":
        from fbsde_gym.solver.compiled.engine import CompiledEngine

        try:
            if device != "cpu":
                raise UntraceableError(f"it runs on the CPU, and the device is {device!r}")
            compiled = CompiledEngine(problem, shape, threads)
        except UntraceableError as reason:
            if choice == "compiled":
                raise InputError(f'The compiled engine does not apply: {reason}. Use engine="torch".') from None
            notify(f"using the torch engine, as the compiled one does not apply: {reason}")
        else:
            with threadpool_limits(1, user_api="blas"):  # idle BLAS threads would spin on the kernels' cores
                yield compiled
            return

    import torch

    from fbsde_gym.solver.torch_engine import TorchEngine

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield TorchEngine(problem, device)
    finally:
        torch.set_num_threads(before)
