"""Run jobs here or on a Dask cluster. Either way each has a process of its own, with one thread."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from functools import partial
from typing import IO, Any

import cloudpickle

from fbsde_gym.benchmark.jobs import Job, Outcome
from fbsde_gym.checks import InputError, require_extra
from fbsde_gym.progress import notify
from fbsde_gym.threads import THREAD_VARIABLES

Results = Generator[tuple[Job, Outcome | str], None, None]  # a string says why the job failed
_POLL = 0.2  # seconds


def run_in_process(payload: bytes, is_cancelled: Callable[[], bool]) -> Outcome | str:
    """A crash then costs one job, and a user's script needs no `__main__` guard."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "fbsde_gym.benchmark.worker", str(os.getpid())]
    # Its own session keeps Ctrl-C from it, which would end training early and pass for a result.
    apart: Any = {"start_new_session": True, "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}
    start: Any = partial(subprocess.Popen, command, stdout=subprocess.PIPE, env=environment, **apart)
    with tempfile.TemporaryFile() as log, _holding(payload) as job, start(stdin=job, stderr=log) as process:
        answer = b""
        while process.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                answer, _ = process.communicate(timeout=_POLL)
            if is_cancelled():
                process.kill()
        if process.returncode == 0 and answer:
            return pickle.loads(answer)
        log.seek(0)
        last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"Its process ended with code {process.returncode}. {last_words}".strip()


def _holding(content: bytes) -> IO[bytes]:
    file = tempfile.TemporaryFile()  # noqa: SIM115
    file.write(content)
    file.seek(0)
    return file


def run_locally(jobs: Sequence[Job], workers: int) -> Results:
    stop, pool = threading.Event(), ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(run_in_process, cloudpickle.dumps(job), stop.is_set): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def run_as_dask_task(payload: bytes) -> Outcome | str:
    """Dask cannot stop a task's thread. It marks the task when the client leaves, however that happens."""
    import distributed

    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return run_in_process(payload, lambda: task.state == "cancelled" or worker.status.name in ("closing", "closed"))


def run_on_dask(jobs: Sequence[Job], address: str, wait: float) -> Results:
    """Jobs and outcomes travel through the scheduler, so the workers need fbsde-gym but no shared disk."""
    require_extra("dask", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address} ({error}). Check the address.") from None
    with client:
        pending = {client.submit(run_as_dask_task, cloudpickle.dumps(job), pure=False): job for job in jobs}
        staffed_at, waiting = time.monotonic(), False
        while pending:
            for future in [future for future in pending if future.done()]:
                job = pending.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = f"{type(error).__name__}: {error}"
                yield job, outcome if isinstance(outcome, str) else job.mismatch(outcome.package_code) or outcome
            if client.nthreads() or not pending:
                staffed_at, waiting = time.monotonic(), False
            elif time.monotonic() > staffed_at + wait:
                fix = "Start some and run the same command again, or raise scheduler_wait."
                raise InputError(f"The Dask cluster at {address} has had no workers for {wait:g} s. {fix}")
            elif not waiting:
                waiting = True
                notify(f"waiting up to {wait:g} s for the Dask cluster to have a worker")
            time.sleep(_POLL)
