"""The process that runs one job: a pickled job comes in, and its outcome or its error goes out.

Its one argument is the ID of the process that waits for it.
"""

import os
import pickle
import sys
import threading
import time
import traceback
from contextlib import suppress

import psutil

from fbsde_gym.checks import InputError


def _exit_with(parent: psutil.Process) -> None:
    """Even after kill -9. It polls, since on Windows a thread that blocks on the input can hold up imports."""
    with suppress(psutil.NoSuchProcess):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    os._exit(1)


def main() -> None:
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # an agent's prints must not land in the answer
    threading.Thread(target=_exit_with, args=[psutil.Process(int(sys.argv[1]))], daemon=True).start()
    try:
        outcome = pickle.loads(sys.stdin.buffer.read()).run()
    except InputError as error:
        outcome = str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        outcome = f"{type(error).__name__}: {error} ({os.path.basename(place.filename)}, line {place.lineno})"
    with answer:
        pickle.dump(outcome, answer)


if __name__ == "__main__":
    main()
