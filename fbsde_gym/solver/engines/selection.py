"""Choose the engine and its precision."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import numpy as np

from fbsde_gym.checks import InputError
from fbsde_gym.control.networks import Policy
from fbsde_gym.progress import notify
from fbsde_gym.solver.engines import Engine, fidelity
from fbsde_gym.solver.fbsde import FBSDE
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.threads import one_blas_thread, thread_limit, torch_threads, usable_cores
from fbsde_gym.tracing.graph import UntraceableError

ENGINES = ("auto", "compiled", "torch")
_WORTH_THREADS = 100_000  # weights


def _fault(engine: Engine, single_precision: bool, policy: Policy, paths: tuple[np.ndarray, np.ndarray]) -> str:
    if single_precision and fidelity.needs_float64(engine, policy, *paths):
        return "the digits of the cost"
    return fidelity.mismatch(engine, policy, *paths)


def _compiled(fbsde: FBSDE, policy: Policy, threads: int, paths: Any) -> tuple[Engine, AbstractContextManager]:
    from fbsde_gym.solver.engines.compiled.engine import CompiledEngine

    for dtype in (np.float32, np.float64):
        engine = CompiledEngine(fbsde, policy.architecture, threads, dtype)
        if not (differing := _fault(engine, dtype is np.float32, policy, paths)):
            return engine, closing(engine)
        engine.close()
    raise UntraceableError(f"its traced model differs from your functions in {differing}")


def _mixed(fbsde: FBSDE, policy: Policy, threads: int, paths: Any) -> tuple[Engine, AbstractContextManager]:
    from fbsde_gym.solver.engines.mixed_engine import MixedEngine

    engine = MixedEngine(fbsde, policy.architecture)
    if differing := _fault(engine, False, policy, paths):
        raise UntraceableError(f"its traced model differs from your functions in {differing}")
    return engine, torch_threads(threads if policy.architecture.size > _WORTH_THREADS else 1)


@contextmanager
def open_engine(
    choice: str, fbsde: FBSDE, policy: Policy, device: str = "cpu", threads: int | None = None
) -> Iterator[Engine]:
    """The quickest engine whose steps under `policy` are those of the problem's own functions."""
    threads = min(threads, usable_cores()) if threads else thread_limit()
    paths = Sampler(fbsde, np.random.default_rng(0)).draw(fidelity.PATHS)[:2]
    if choice != "torch":
        try:
            if device != "cpu":
                raise UntraceableError(f"it runs on the CPU, and the device is {device!r}")
            compiled, held = (_mixed if policy.architecture.own else _compiled)(fbsde, policy, threads, paths)
        except UntraceableError as reason:
            if choice == "compiled":
                raise InputError(f'The compiled engine does not apply: {reason}. Use engine="torch".') from None
            notify(f"using the torch engine, as the compiled one does not apply: {reason}")
        else:
            with held, one_blas_thread():
                yield compiled
            return

    import torch

    from fbsde_gym.solver.engines.torch_engine import TorchEngine

    with torch_threads(threads):
        for precision in (torch.float32, torch.float64):
            engine = TorchEngine(fbsde, policy.architecture, device, precision)
            if not (differing := _fault(engine, precision is torch.float32, policy, paths)):
                break
        else:
            raise InputError(
                f"The model gives other numbers on torch tensors than on NumPy arrays, in {differing}. Keep its "
                "functions pure, and write them with the functions of fbsde_gym.namespace(x) that the manual lists."
            )
        yield engine
