"""Choose the engine, its precision and the number of threads."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from fbsde_gym.checks import InputError
from fbsde_gym.progress import notify
from fbsde_gym.solver import fidelity
from fbsde_gym.solver.fbsde import FBSDE, Engine
from fbsde_gym.solver.networks import Policy
from fbsde_gym.solver.sampling import Sampler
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


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Idle BLAS threads would spin on the kernels' cores, and their number would change a sum's rounding."""
    return _thread_pools().limit(limits=1, user_api="blas")


@contextmanager
def open_engine(
    choice: str, fbsde: FBSDE, policy: Policy, device: str = "cpu", threads: int | None = None
) -> Iterator[Engine]:
    """The quickest engine whose steps under `policy` are those of the problem's own functions."""
    threads, paths = threads or thread_limit(), Sampler(fbsde, np.random.default_rng(0)).draw(fidelity.PATHS)[:2]
    if choice != "torch":
        from fbsde_gym.solver.compiled.engine import CompiledEngine

        try:
            if device != "cpu":
                raise UntraceableError(f"it runs on the CPU, and the device is {device!r}")
            for dtype in (np.float32, np.float64):
                compiled = CompiledEngine(fbsde, policy.architecture, threads, dtype)
                if not (differing := fidelity.mismatch(fbsde, compiled, policy, *paths)):
                    break
                compiled.close()
            else:
                raise UntraceableError(f"its traced model differs from your functions in {differing}")
        except UntraceableError as reason:
            if choice == "compiled":
                raise InputError(f'The compiled engine does not apply: {reason}. Use engine="torch".') from None
            notify(f"using the torch engine, as the compiled one does not apply: {reason}")
        else:
            with closing(compiled), one_blas_thread():
                yield compiled
            return

    import torch

    from fbsde_gym.solver.torch_engine import TorchEngine

    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        for precision in (torch.float32, torch.float64):
            engine = TorchEngine(fbsde, device, precision)
            if not (differing := fidelity.mismatch(fbsde, engine, policy, *paths)):
                break
        else:
            raise InputError(
                f"The model gives other numbers on torch tensors than on NumPy arrays, in {differing}. Keep its "
                "functions pure, and write them with the functions of fbsde_gym.namespace(x) that the manual lists."
            )
        yield engine
    finally:
        torch.set_num_threads(before)
