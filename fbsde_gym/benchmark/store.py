"""A benchmark's folder: one file for each finished job, holding its settings and its outcome."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.benchmark.jobs import Job, Outcome, versions
from fbsde_gym.checks import InputError
from fbsde_gym.files import check_writable, write_atomically
from fbsde_gym.progress import notify

FORMAT_VERSION = 2
_ARRAYS = ("curve", "costs", "states", "controls", "jumped")
_RELEASE = {"package_code", "fbsde_gym"}  # settings that change when fbsde-gym does


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other benchmarks out. The system frees the lock however this process ends."""
    check_writable(folder / "jobs" / ".lock")
    lock = FileLock(folder / "jobs" / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another benchmark is running in {folder}. Wait for it, or choose another folder.") from None
    try:
        yield
    finally:
        lock.release()


def save_settings(folder: Path, jobs: Sequence[Job], quick: bool) -> None:
    about = {"format_version": FORMAT_VERSION, "quick": quick, "versions": versions()}
    # A recipe may hold inf, for which JSON has no number.
    settings = json.loads(json.dumps([job.settings for job in jobs]), parse_constant=str)
    lines = ",\n".join(map(json.dumps, settings))
    write_atomically(folder / "settings.json", f'{json.dumps(about)[:-1]}, "jobs": [\n{lines}\n]}}\n')


def save(folder: Path, job: Job, outcome: Outcome) -> None:
    header = {
        "format_version": FORMAT_VERSION,
        "settings": job.settings,
        "row": outcome.row,
        "versions": outcome.versions,
    }
    content = io.BytesIO()
    np.savez_compressed(content, header=json.dumps(header), **{name: getattr(outcome, name) for name in _ARRAYS})
    if outcome.checkpoint:
        write_atomically(folder / "jobs" / f"{job.key}.safetensors", outcome.checkpoint)
    write_atomically(folder / "jobs" / f"{job.key}.npz", content.getvalue())


def read(folder: Path) -> Iterator[tuple[str, dict[str, Any], Outcome]]:
    """The key, the header and the outcome of each saved job, oldest first."""
    for path in sorted((folder / "jobs").glob("[!.]*.npz"), key=lambda path: (path.stat().st_mtime, path)):
        try:
            with np.load(path, allow_pickle=False) as file:
                header, arrays = json.loads(str(file["header"])), [file[name] for name in _ARRAYS if name in file]
            outcome = Outcome(header["row"], header["versions"], *arrays)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
            notify(f"{path} is damaged, so its job counts as not done")
            continue
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer fbsde-gym. Upgrade, or choose another folder.")
        yield path.stem, header, outcome


def load_finished(folder: Path, jobs: Sequence[Job]) -> tuple[dict[str, Outcome], list[Outcome]]:
    """The saved outcomes of `jobs` by key, and those that another fbsde-gym made, which are kept but not reused.

    A folder with any other results is refused.
    """
    wanted, twins, finished, superseded = {job.key for job in jobs}, {str(job): job for job in jobs}, {}, []
    if not any((folder / "jobs").glob("[!.]*.npz")) and (folder / "results.csv").exists():
        raise InputError(f"{folder} holds a results.csv without its jobs. Choose another folder, so that it is kept.")
    for key, header, outcome in read(folder):
        if key in wanted:
            finished[key] = outcome
            continue
        saved = header["settings"]
        name = f"{saved['agent']} on {saved['task']}, seed {saved['seed']}"
        now = json.loads(json.dumps(twins[name].settings)) if name in twins else {}
        # Our own agents' recipes are part of a release, and so is the way in which a user's code is hashed.
        ours = _RELEASE | ({"agent_settings"} if saved["agent"] in LABELS or header["format_version"] == 1 else set())
        differing = [setting for setting in saved if saved[setting] != now.get(setting) and setting not in ours]
        if differing:
            reason = f"differs in {', '.join(differing)}" if now else "is not part of this run"
            raise InputError(
                f"{folder} holds results from other settings: {name}, {reason}. "
                "Choose another folder, or repeat the settings in its settings.json."
            )
        superseded.append(outcome)
    return finished, superseded
