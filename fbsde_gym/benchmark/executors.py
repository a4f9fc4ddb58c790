"""Run jobs here or on a Dask cluster. Either way each has a process of its own, with one thread."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import cloudpickle

from fbsde_gym.benchmark.jobs import Job, Outcome
from fbsde_gym.checks import InputError, require_extra
from fbsde_gym.solver.engines import THREAD_VARIABLES

Results = Generator[tuple[Job, Outcome | str], None, None]  # a string says why the job failed


def run_in_process(payload: bytes, running: list[subprocess.Popen[bytes]] | None = None) -> Outcome | str:
    """A crash then costs one job, and a user's script needs no `__main__` guard."""
    environment = os.environ | dict.fromkeys(THREAD_VARIABLES, "1") | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "fbsde_gym.benchmark.worker", str(os.getpid())]
    with (
        tempfile.TemporaryFile() as log,
        # Its own session keeps Ctrl-C from it, which would end training early and pass for a result.
        subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process,
    ):
        if running is not None:
            running.append(process)
        answer, _ = process.communicate(payload)
        if process.returncode == 0 and answer:
            return pickle.loads(answer)
        log.seek(0)
        last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
        return f"Its process ended with code {process.returncode}. {last_words}".strip()


def run_locally(jobs: Sequence[Job], workers: int) -> Results:
    running: list[subprocess.Popen[bytes]] = []
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(run_in_process, cloudpickle.dumps(job), running): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for process in running:
            process.kill()


def run_on_dask(jobs: Sequence[Job], address: str) -> Results:
    """Jobs and outcomes travel through the scheduler, so the workers need fbsde-gym but no shared disk."""
    require_extra("dask", "distributed")
    import distributed

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address} ({error}). Check the address.") from None
    with client:
        futures = {client.submit(run_in_process, cloudpickle.dumps(job), pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = f"{type(error).__name__}: {error}"
            yield futures[future], outcome
