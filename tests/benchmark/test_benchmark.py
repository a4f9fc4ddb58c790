import csv
import importlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from itertools import product

import distributed
import numpy as np
import psutil
import pytest
from llvmlite.binding import get_host_cpu_name
from models import RELEASED

from fbsde_gym import DPAgent, ILQRAgent, Problem, evaluate, run_benchmark
from fbsde_gym.agents.base import ZeroAgent
from fbsde_gym.benchmark import entrants, identity, store
from fbsde_gym.benchmark.run import HEADLINE_TASKS, open_benchmark
from fbsde_gym.envs.sources import as_problem
from fbsde_gym.scripts import run_file

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends signals")
LOCAL = {"host": "127.0.0.1", "dashboard_address": None}
SHORT = as_problem("FBSDEPendulum-v0", horizon=0.1)

# Seed 1 hangs the first time that it runs, after leaving its process ID in the folder.
HANGS_ONCE = """
import os, pathlib, time
from fbsde_gym.agents.base import ZeroAgent

def train(problem, seed):
    with open(os.path.join({folder!r}, "runs"), "a") as runs:
        runs.write(str(seed))
    marker = pathlib.Path({folder!r}, "hanging")
    if seed == 1 and not marker.exists():
        marker.with_suffix(".new").write_text(str(os.getpid()))
        marker.with_suffix(".new").rename(marker)
        time.sleep(100)
    return ZeroAgent(problem)
"""


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def start_hanging_run(folder, *options):
    (folder / "mine.py").write_text(HANGS_ONCE.format(folder=str(folder)))
    command = [
        sys.executable,
        "-m",
        "fbsde_gym",
        "benchmark",
        "--env",
        "FBSDEPendulum-v0",
        "--set",
        "horizon=0.1",
    ]
    command += ["--agent", "mine.py:train", "--episodes", "8", "--out", "out", *options]
    # A shell that runs the tests in the background passes Ctrl-C on as ignored.
    run = subprocess.Popen(command, cwd=folder, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_until((folder / "hanging").exists)
    return command, run, psutil.Process(int((folder / "hanging").read_text()))


def skip_the_report(monkeypatch):
    """Its plots take longer than these small jobs."""
    monkeypatch.setattr("fbsde_gym.benchmark.run.write_report", lambda *_: None)


def read_rows(folder):
    with open(folder / "results.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_run_reports_failures_escapes_names_and_goes_on(tmp_path):
    def broken(problem, seed):
        raise RuntimeError("<i>no</i>")

    def mine(problem, seed):
        print("chatter")
        assert os.environ["OMP_NUM_THREADS"] == "1"
        return ZeroAgent(problem)

    own = {"broken": broken, "crash": lambda *_: os._exit(7), r"<script>$\x$[/b]": mine}
    problem = SHORT.replace(name="<b>short</b>")
    result = run_benchmark(problem, [own, "ilqr", "dp"], [4], out=tmp_path, episodes=50, workers=2)
    result.print()
    assert "RuntimeError: <i>no</i>" in result.failures["broken on <b>short</b>, seed 4"]
    assert "code 7" in result.failures["crash on <b>short</b>, seed 4"]
    rows = {row["agent"]: row for row in read_rows(tmp_path)}
    assert len(rows) == 3
    expected = evaluate(ILQRAgent(SHORT, seed=4).learn(), SHORT, 50, seed=4)
    assert float(rows["ilqr"]["mean_cost"]) == pytest.approx(expected.mean_cost)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert not any(text in page for text in ("<script>", "<i>", "<b>short", "http:", "https:"))  # base64 has no colon
    assert page.count('src="data:image/') == 5
    assert "torch" in json.loads((tmp_path / "settings.json").read_text())["versions"]
    assert f"processor {get_host_cpu_name()}" in page


@pytest.mark.slow
def test_an_agents_warnings_reach_every_output_and_are_stored(tmp_path, monkeypatch, capsys):
    def hasty(problem, seed):
        warnings.warn("a library's own chatter", stacklevel=1)
        return DPAgent(problem, points=11, bounds=[(-0.01, 0.01)] * 2).learn()

    with monkeypatch.context() as patch:
        skip_the_report(patch)
        run_benchmark(SHORT, [{"<hasty>": hasty}, "zero"], 1, out=tmp_path, episodes=8)
    stored = {row["agent"]: row["warnings"] for row in read_rows(tmp_path)}
    assert "leave its grid, so its value is not the optimum" in stored["<hasty>"]
    assert "chatter" not in stored["<hasty>"]
    assert stored["zero"] == ""
    open_benchmark(tmp_path).print()
    printed, page = capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"Warning from <hasty>, seed 0: {stored['<hasty>']}" in printed
    assert "<hasty>, warned" in printed
    assert "zero control, warned" not in printed
    assert re.search("Warning from &lt;hasty&gt;, seed 0: .* not the optimum", page)


@pytest.mark.slow
def test_a_report_shows_the_set_points_loads_and_exits_that_the_episodes_had(tmp_path):
    problem = Problem.general(
        drift=lambda x, u, t: u - x,
        diffusion=0.3 * np.eye(2),
        cost=lambda x, u, t, wanted: (x[..., 0] - wanted) ** 2,
        control_dim=2,
        u_bounds=(-1, 1),
        parameters={"wanted": (1, 3)},
        disturbances=[0.2, 0],
        terminate=lambda x: x[..., 1] - 0.6,
        x0=[0, 0],
        horizon=np.inf,
        cutoff=20,  # longer than the report's animation
        dt=0.1,
    )
    assert not run_benchmark([problem], ["zero"], seeds=1, episodes=16, out=tmp_path, workers=1).failures
    ((_, _, outcome),) = store.read(tmp_path)
    shown, run = outcome.sample(problem), evaluate(ZeroAgent(problem), problem, 16)
    assert 0 < run.ended_share < 1
    assert run.last_steps[0] > 150
    assert np.array_equal(shown.last_steps, run.last_steps)
    assert shown.parameters["wanted"] == pytest.approx(run.parameters["wanted"], rel=1e-6)
    assert shown.disturbances == pytest.approx(run.disturbances, rel=1e-6)
    assert (tmp_path / "report.html").exists()


def test_other_settings_are_refused_and_a_wider_run_reuses_the_jobs(tmp_path, monkeypatch):
    def agent(gain):
        return {"mine": lambda problem, seed: ZeroAgent(problem) if gain else None}

    skip_the_report(monkeypatch)
    first = run_benchmark(SHORT, agent(1), 1, out=tmp_path, episodes=8)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.suffix}
    for env, agents, episodes, reason in [
        (SHORT, agent(1), 9, "differs in episodes"),
        (SHORT, agent(2), 8, "differs in agent_settings"),
        (SHORT.replace(R=0.2), agent(1), 8, "differs in task_settings"),
        (SHORT, "zero", 8, "not part of this run"),
    ]:
        with pytest.raises(ValueError, match=f"other settings.*{reason}"):
            run_benchmark(env, agents, 1, out=tmp_path, episodes=episodes)
    assert files == {path: path.read_bytes() for path in files}
    wider = run_benchmark(SHORT, agent(1), 2, out=tmp_path, episodes=8)
    assert [row["training_seconds"] == first.rows[0]["training_seconds"] for row in wider.rows] == [
        True,
        False,
    ]


@posix_only
@pytest.mark.parametrize("stop", [signal.SIGINT, getattr(signal, "SIGKILL", None)])
@pytest.mark.slow
def test_a_stopped_run_carries_on_and_loses_only_the_running_job(tmp_path, stop):
    command, run, job = start_hanging_run(tmp_path, "--workers", "1")
    with pytest.raises(ValueError, match="Another benchmark is running"):
        run_benchmark(SHORT, "zero", out=tmp_path / "out")
    run.send_signal(stop)
    assert run.wait(30) == (130 if stop == signal.SIGINT else -9)
    wait_until(lambda: has_ended(job))
    subprocess.run(command, cwd=tmp_path, check=True)
    assert (tmp_path / "runs").read_text() == "0112"
    assert [row["seed"] for row in read_rows(tmp_path / "out")] == ["0", "1", "2"]


@posix_only
@pytest.mark.slow
def test_ctrl_c_ends_a_dask_clusters_running_job(tmp_path):
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster:
        _, run, job = start_hanging_run(tmp_path, "--scheduler", cluster.scheduler_address)
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
        wait_until(lambda: has_ended(job))


def test_a_dask_cluster_without_workers_is_an_error(tmp_path):
    with (
        distributed.LocalCluster(n_workers=0, **LOCAL) as cluster,
        pytest.raises(ValueError, match="no workers for 1 s"),
    ):
        run_benchmark(SHORT, "zero", 1, out=tmp_path, scheduler=cluster.scheduler_address, scheduler_wait=1)


def test_a_result_of_other_code_is_never_filed_as_ours(tmp_path, monkeypatch):
    monkeypatch.setattr(identity, "of_package", lambda *_: "another digest")  # in this process, and not in the job's
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOCAL) as cluster:
        result = run_benchmark(SHORT, "zero", 1, out=tmp_path, scheduler=cluster.scheduler_address)
    assert ["other fbsde-gym code" in reason for reason in result.failures.values()] == [True]
    assert not list(tmp_path.glob("jobs/*.npz"))


@posix_only
@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    with distributed.LocalCluster(n_workers=0, **LOCAL) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd=tmp_path / "elsewhere") for _ in range(2)]
        try:
            wait_until(lambda: len(cluster.scheduler.workers) == 2)
            _, run, job = start_hanging_run(tmp_path, "--scheduler", cluster.scheduler_address)
            (victim,) = [worker for worker in workers if worker.pid == job.ppid()]
            victim.kill()
            assert run.wait(90) == 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert sorted((tmp_path / "runs").read_text()) == list("0112")
    costs = [float(row["mean_cost"]) for row in read_rows(tmp_path / "out")]
    assert costs == pytest.approx([evaluate(ZeroAgent(SHORT), SHORT, 8, seed).mean_cost for seed in range(3)])


EDITS = {
    "a nested class's global": {
        "mine.py": "K = {}\ndef train(p, s):\n    class A:\n        def predict(self): return K\n    return A()"
    },
    "an instance's attribute": {
        "mine.py": "class T:\n    def __call__(self, p, s): return self.k\ntrain = T()\ntrain.k = {}"
    },
    "a base class": {"mine.py": "class B:\n    k = {}\nclass A(B): pass\ntrain = lambda p, s: A()"},
    "a keyword's default": {"mine.py": "def train(p, s, *, k={}): return k"},
    "a module's import": {
        "mine.py": "import near\ntrain = lambda p, s: near.f()",
        "near.py": "def f():\n    import far",
        "far.py": "K = {}",
    },
    "a late import": {"mine.py": "def train(p, s):\n    from late import K", "late.py": "K = {}"},
    "a problem, far from x0": {
        "mine.py": "from fbsde_gym import Problem\ntrain = Problem(f=0, G=1, Sigma=1, q=0, g=lambda x: {} * (x[..., 0] > 9), R=1, x0=[0], horizon=1, dt=1)"
    },
}


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_to_a_users_code_changes_its_identity(edit, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def digest(number):
        for name, source in EDITS[edit].items():
            (tmp_path / name).write_text(source.format(number))
        importlib.invalidate_caches()
        return identity.of_users_code(run_file(tmp_path / "mine.py")["train"])

    assert digest(1) == digest(1) != digest(2)


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
@pytest.mark.slow
def test_a_released_folder_opens_whole_and_is_never_taken_for_todays_code(tmp_path, monkeypatch, release):
    folder = shutil.copytree(RELEASED / release / "benchmark", tmp_path / "old")
    task = RELEASED / release / "task.toml"
    stored, jobs = read_rows(folder), {path: path.read_bytes() for path in folder.glob("jobs/*")}

    def figures(rows):
        return sorted(
            (row["agent"], int(row["seed"]), f"{float(row['mean_cost']):.6g}", f"{float(row['training_seconds']):.3g}")
            for row in rows
        )

    assert figures(open_benchmark(folder).rows) == figures(stored)
    skip_the_report(monkeypatch)
    again = run_benchmark(task, ["zero", "ilqr", "fbsde"], 2, out=folder, episodes=8, workers=2)
    assert not set(figures(again.rows)) & set(figures(row for row in stored if row["agent"] != "zero"))
    with open(folder / "superseded.csv") as file:
        assert figures(csv.DictReader(file)) == figures(stored)
    assert jobs == {path: path.read_bytes() for path in jobs}


@pytest.mark.parametrize(("seeds", "on_others"), [(None, {0}), (3, {0, 1, 2})])
def test_the_default_run_covers_every_task_and_agent(monkeypatch, tmp_path, seeds, on_others):
    planned = []
    monkeypatch.setattr(
        "fbsde_gym.benchmark.run._run_missing", lambda folder, jobs, *_: planned.extend(jobs) or {"all": "skipped"}
    )
    run_benchmark(seeds=seeds, out=tmp_path)
    assert (len({job.problem.name for job in planned}), len({job.agent for job in planned})) == (12, 13)
    assert {job.seed for job in planned if job.problem.name == "FBSDECartPole-v0"} == on_others
    for task, agent in product(HEADLINE_TASKS, ("fbsde-fc", "fbsde-cold", "apg", "ppo", "sac")):
        assert [job.seed for job in planned if (job.problem.name, job.agent) == (task, agent)] == [*range(seeds or 5)]


def test_an_agent_that_was_named_and_does_not_apply_is_left_out_with_the_reason(tmp_path, capsys):
    gusty = as_problem("FBSDEPendulumGusts-v0", horizon=0.1)
    result = run_benchmark(gusty, ["fbsde-paper", "zero"], 1, out=tmp_path, episodes=4)
    assert [row["agent"] for row in result.rows] == ["zero"]
    assert re.search(r"fbsde-paper is left out .* no place for jumps", " ".join("".join(capsys.readouterr()).split()))


def test_the_papers_entrant_is_its_algorithm():
    settings = entrants.built_in("fbsde-paper", SHORT, quick=False).settings
    assert (settings["objective"], settings["network"]) == ("paper", "lstm")
