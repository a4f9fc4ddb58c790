"""A benchmark's folder: one file for each finished job, holding its settings and its outcome."""

import io
import json
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
from filelock import FileLock, Timeout
from pydantic import NonNegativeInt, PositiveInt

from fbsde_gym.benchmark.entrants import LABELS
from fbsde_gym.benchmark.jobs import KEPT, KEPT_EPISODES, Job, Outcome, versions
from fbsde_gym.checks import MAX_ARRAY_BYTES, InputError
from fbsde_gym.files import check_writable, write_atomically
from fbsde_gym.progress import notify
from fbsde_gym.systems.catalog import stored_system
from fbsde_gym.untrusted import Record, reading, require, require_array

FORMAT_VERSION = 4
_ARRAYS = ("curve", "costs", *KEPT)
_SINCE = {"jumped": 2, "lengths": 4, "scaled_constants": 4, "signals": 4}  # the format that added an array
_RELEASE = {"package_code", "fbsde_gym"}  # settings that change when fbsde-gym does
_OF_A_TASKS_CODE = {"task_settings", "task_code"}  # digests, which another release may work out in another way


class _Settings(Record):
    task: str
    task_settings: dict[str, Any] | str
    agent: str
    agent_settings: dict[str, Any]
    seed: NonNegativeInt
    episodes: PositiveInt
    fbsde_gym: str
    task_code: str | None = None
    package_code: str = ""


class _Row(Record):
    task: str
    agent: str
    seed: NonNegativeInt
    episodes: PositiveInt
    mean_cost: float
    standard_error: float
    success_rate: float
    worst_5_percent: float
    training_seconds: float
    simulated_steps: float
    latency_us: float
    violation_rate: float = 0.0
    divergence_rate: float = 0.0
    finer_steps_cost: float = np.nan
    warnings: str = ""


class _Header(Record):
    format_version: Literal[1, 2, 3, 4]
    settings: _Settings
    row: _Row
    versions: dict[str, str]


class _NewerFormatError(InputError):
    pass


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
    header = {"format_version": FORMAT_VERSION, "settings": job.settings}
    header |= {"row": outcome.row, "versions": outcome.versions}
    content = io.BytesIO()
    np.savez_compressed(content, header=json.dumps(header), **{name: getattr(outcome, name) for name in _ARRAYS})
    if outcome.checkpoint:
        write_atomically(folder / "jobs" / f"{job.key}.safetensors", outcome.checkpoint)
    write_atomically(folder / "jobs" / f"{job.key}.npz", content.getvalue())


def read(folder: Path, redo_damaged: bool = False) -> Iterator[tuple[str, dict[str, Any], Outcome]]:
    """The key, header and outcome of each saved job, oldest first. A damaged one is an error, or is left out."""
    for path in sorted((folder / "jobs").glob("[!.]*.npz"), key=lambda path: (path.stat().st_mtime, path)):
        try:
            yield path.stem, *_read_job(path)
        except InputError as error:
            if not redo_damaged or isinstance(error, _NewerFormatError):
                raise
            notify(f"{path} is damaged, so its job counts as not done")


def _read_job(path: Path) -> tuple[dict[str, Any], Outcome]:
    remedy = "Run the same benchmark again to redo that job, or delete the file."
    with reading(path, remedy):
        with zipfile.ZipFile(path) as archive:
            require(sum(entry.file_size for entry in archive.infolist()) < MAX_ARRAY_BYTES, "it is too large")
            require(archive.testzip() is None, "a checksum does not match")
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        header = json.loads(str(arrays.pop("header")))
        newer = header["format_version"] > FORMAT_VERSION
    if newer:
        raise _NewerFormatError(f"{path} was written by a newer fbsde-gym. Upgrade, or choose another folder.")
    with reading(path, remedy):
        _check_job(_Header.checked(header), arrays)
    return header, Outcome(header["row"], header["versions"], **arrays)


def _check_job(header: _Header, arrays: dict[str, np.ndarray]) -> None:
    row, job = header.row, header.settings
    require((row.task, row.agent, row.seed) == (job.task, job.agent, job.seed), "its row is another job's")
    names = {name for name in _ARRAYS if _SINCE.get(name, 1) <= header.format_version}
    require(set(arrays) == names, "its arrays are not the known ones")
    require_array("controls", arrays["controls"], (min(row.episodes, KEPT_EPISODES), None, None), np.float32, False)
    (kept, steps, m), n, constants, signals = arrays["controls"].shape, None, None, None
    if isinstance(job.task_settings, dict):
        problem = stored_system(job.task_settings)
        require((steps, m) == (problem.steps, problem.control_dim), "its controls do not fit its task")
        n, constants = problem.state_dim, len(problem.vary)
        signals = problem.layout.size - n - constants
    shapes: Any = {"curve": (None, 3), "costs": (row.episodes,), "states": (kept, steps + 1, n)}
    shapes |= {"jumped": (kept, steps), "lengths": (kept,)}
    shapes |= {"scaled_constants": (kept, constants), "signals": (kept, steps + 1, signals)}
    for name in shapes.keys() & names:
        require_array(name, arrays[name], shapes[name], KEPT.get(name, np.float64), finite=False)
    require(np.isin(arrays.get("lengths", 0), range(steps + 1)).all(), "its lengths do not fit its episodes")
    mean = arrays["costs"].mean()
    require(np.isclose(mean, row.mean_cost, 1e-9, 0, equal_nan=True), "its mean cost is not that of its episodes")


def load_finished(folder: Path, jobs: Sequence[Job]) -> tuple[dict[str, Outcome], list[Outcome]]:
    """The saved outcomes of `jobs` by key, and those that another fbsde-gym made, which are kept but not reused.

    A folder with any other results is refused.
    """
    wanted, twins, finished, superseded = {job.key for job in jobs}, {str(job): job for job in jobs}, {}, []
    if not any((folder / "jobs").glob("[!.]*.npz")) and (folder / "results.csv").exists():
        raise InputError(f"{folder} holds a results.csv without its jobs. Choose another folder, so that it is kept.")
    for key, header, outcome in read(folder, redo_damaged=True):
        if key in wanted:
            finished[key] = outcome
            continue
        saved = header["settings"]
        name = f"{saved['agent']} on {saved['task']}, seed {saved['seed']}"
        now = json.loads(json.dumps(twins[name].settings)) if name in twins else {}
        # Our own agents' recipes are part of a release, and so is the way in which a user's code is hashed.
        ours = _RELEASE | ({"agent_settings"} if saved["agent"] in LABELS or header["format_version"] == 1 else set())
        if isinstance(saved["task_settings"], str) and saved.get("package_code") != now.get("package_code"):
            ours |= _OF_A_TASKS_CODE
        differing = [setting for setting in saved if saved[setting] != now.get(setting) and setting not in ours]
        if differing:
            reason = f"differs in {', '.join(differing)}" if now else "is not part of this run"
            fix = "Choose another folder, or repeat the settings in its settings.json."
            raise InputError(f"{folder} holds results from other settings: {name}, {reason}. {fix}")
        superseded.append(outcome)
    return finished, superseded
