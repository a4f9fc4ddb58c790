import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import imageio_ffmpeg
import pytest
from models import IDS
from PIL import Image

from fbsde_gym import FBSDEAgent


def test_envs_lists_them_all(cli):
    others = "PendulumGusts", "QuadcopterGusts", "CartPoleRig", "PendulumEndless"
    assert re.findall(r"FBSDE\S+", cli("envs")[1]) == [*IDS, *(f"FBSDE{name}-v0" for name in others)]


def test_train_takes_jumps_and_settings_and_prints_the_diagnosis(cli):
    task = "FBSDEPendulum-v0", "--set", "jumps={rate=1,mean=[0,1]}", "--set", "u_max=0.5"
    code, output = cli("train", *task, "--with", "cvar=0.1", "--iterations", 20)
    assert code == 0
    assert re.search(r"zero control \d+.*\nWarning: The control spends \d+% of the time on the action box", output)
    agent = FBSDEAgent.load("agent.safetensors")
    assert (agent.settings.cvar, agent.problem.jumps.mean, agent.diagnosis.ok) == (0.1, (0, 1), False)


@pytest.mark.slow
def test_render_shows_a_race_of_shipped_agents(cli):
    assert (
        cli("render", "FBSDEPendulum-v0", "--agent", "fbsde", "--agent", "ppo", "--agent", "sac", "--out", "a.gif")[0]
        == 0
    )
    assert Image.open("a.gif").size == (1920, 480)


def test_train_resume_evaluate_and_render_a_toml_task(cli):
    Path("ma tâche.toml").write_text('system = "pendulum"\nhorizon = 0.2\nmass = 0.2')
    train = "train", "ma tâche.toml", "--out", "a b/agent.safetensors", "--iterations", 30
    assert cli(*train, "--network", "lstm")[0] == 0
    assert "--resume or --overwrite" in cli(*train)[1]
    assert "cannot change" in cli(*train, "--resume", "--network", "fc")[1]
    assert "60 iterations" in cli(*train, "--resume")[1]
    output = cli("evaluate", "a b/agent.safetensors", "--plot", "plot.png")[1]
    value = FBSDEAgent.load("a b/agent.safetensors").value
    assert float(re.search(r"cost (\S+)", output)[1]) == pytest.approx(value, rel=0.02)
    assert Image.open("plot.png").width == 1200
    for name in ("a.gif", "a.mp4"):
        assert cli("render", "ma tâche.toml", "--agent", "a b/agent.safetensors", "--out", name)[0] == 0
    assert Image.open("a.gif").n_frames == imageio_ffmpeg.count_frames_and_secs("a.mp4")[0] == 11


def test_settings_are_read_as_people_type_them_and_the_same_command_resumes(cli):
    train = "train", "FBSDEPendulum-v0", "--iterations", 2, "--with", "network=lstm", "--with", "hidden = 8"
    train += "--with", "seed=3", "--with", "warm_start=False", "--with", "init=random", "--with", "cvar=None"
    assert [cli(*train)[0], cli(*train, "--resume")[0]] == [0, 0]
    agent = FBSDEAgent.load("agent.safetensors")
    assert (agent.settings.network, agent.settings.hidden, agent.seed, agent.iterations) == ("lstm", [8, 8], 3, 4)
    assert "has seed 3" in cli("train", "FBSDEPendulum-v0", "--resume", "--seed", 4)[1]


def test_output_in_a_legacy_code_page_does_not_fail(tmp_path):
    command = [
        sys.executable,
        "-m",
        "fbsde_gym",
        "train",
        "FBSDEPendulum-v0",
        "--objective",
        "paper",
        "--iterations",
        "2",
    ]
    run = subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert (run.returncode, b"lags behind the cost" in run.stdout) == (0, True)


@pytest.mark.slow
def test_a_python_file_trains_exports_and_joins_a_benchmark(cli, root):
    task = f"{root / 'examples/linear_quadratic.py'}:problem"
    assert cli("train", task, "--iterations", 20)[0] == 0
    assert "Pass the problem in again" in cli("evaluate", "agent.safetensors")[1]
    assert cli("export", task, "--agent", "agent.safetensors")[0] == 0
    assert Path("controller.onnx").stat().st_size > 10_000
    code, output = cli("benchmark", "--env", task, "--agent", "fbsde", "--seeds", 1, "--episodes", 512)
    assert code == 0
    assert re.search(r"FBSDE \(FC\) +9\.\d+", output)


@pytest.mark.slow
def test_reproduce_writes_the_figure_and_the_table(cli):
    assert cli("reproduce", "--system", "pendulum", "--iterations", 5)[0] == 0
    with open("out/paper/table.csv") as file:
        # 75 networks of (2+1)·16 + 17·16 + 17, and one LSTM of (4+17)·64 + 33·64 + 17.
        assert [row["parameters"] for row in csv.DictReader(file)] == ["25275", "3473"] * 2
    assert Image.open("out/paper/pendulum.png").width == 1200


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train FBSDEPendlum-v0", "Did you mean 'FBSDEPendulum-v0'"),
        ("train FBSDEPendulum-v0 --set mass=-1", "mass must be positive"),
        ("train FBSDEPendulum-v0 --set mass=1,5", "Cannot read --set mass=1,5"),
        ("train FBSDEPendulum-v0 --set noise_scale=0 --objective paper", "Γ does not exist"),
        ("train FBSDEPendulum-v0 --set R=0", "positive definite"),
        ("train FBSDEPendulum-v0 --out broken.py/agent", "Cannot make the folder"),
        ("train FBSDEPendulum-v0 --resume", "no file at agent.safetensors"),
        ("train broken.py:problem", "broken.py, line 2: ZeroDivisionError"),
        ("train FBSDEPendulum-v0 --seed 1 --with seed=2", "disagree"),
        ("train FBSDEPendulum-v0 --with env=1", "Unknown setting 'env'"),
        ("train missing.toml", "no file at missing.toml"),
        ("evaluate cut.safetensors", "truncated"),
        ("evaluate FBSDECartPole-v0 --agent whole.safetensors", "from another task"),
        ("evaluate FBSDEPendulum-v0 --agent ilqg", "Did you mean 'ilqr'"),
        ("evaluate FBSDEPendulum-v0 --set horizon=3", "keeps its horizon"),
        ("evaluate FBSDEPendulum-v0 --plot a.doc", "image type"),
        ("render FBSDEPendulum-v0 --out a.avi", ".gif or .mp4"),
        ("render FBSDEPendulum-v0 --set horizon=0.1 --agent zero", "no display"),
        ("export FBSDEPendulum-v0 --agent zero", "Only an FBSDE agent"),
        ("benchmark --agent pp0", "Did you mean 'ppo'"),
        ("benchmark --agent zero --scheduler nonsense://x", "Cannot reach a Dask scheduler"),
        ("reproduce --system cartpol", "Did you mean 'cartpole'"),
    ],
)
def test_bad_input_gets_one_line_and_no_traceback(cli, root, monkeypatch, command, message):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    checkpoint = (root / "agents/FBSDEPendulum-v0.safetensors").read_bytes()
    Path("whole.safetensors").write_bytes(checkpoint)
    Path("cut.safetensors").write_bytes(checkpoint[:1000])
    Path("broken.py").write_text("a = 1\nb = a / 0")
    code, output = cli(*command.split())
    assert code == 2
    assert output.splitlines()[-1].startswith("Error: ")
    assert message in output.splitlines()[-1]
