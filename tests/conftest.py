import os
import sys
from pathlib import Path

# One thread in each test process, since the tests themselves run side by side.
os.environ["OMP_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from fbsde_gym import FBSDEAgent
from fbsde_gym.cli import main
from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE, SEARCH

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _own_kernel_cache(pytestconfig):
    """The quick and the slow tests share it."""
    os.environ["FBSDE_GYM_CACHE"] = str(pytestconfig.cache.mkdir("kernels"))


@pytest.fixture(autouse=True)
def _brief_second_search(monkeypatch):
    """Its own tests set the length that they need."""
    monkeypatch.setitem(vars(SEARCH), "iterations", 100)
    monkeypatch.setitem(vars(POLICY_ITERATION), "iterations", 60)


@pytest.fixture
def whole_search(monkeypatch, _brief_second_search):
    for recipe in (SEARCH, POLICY_ITERATION):
        monkeypatch.setitem(vars(recipe), "iterations", type(recipe).iterations)


@pytest.fixture
def few_paths(monkeypatch):
    """For the torch engine, whose validations would outlast its training."""
    monkeypatch.setitem(vars(RECIPE), "most_path_steps", 20_000)


@pytest.fixture
def brief_fit(monkeypatch):
    """For the tests in which a fitted model's accuracy does not matter."""
    monkeypatch.setattr("fbsde_gym.problems.fitting.regression._ITERATIONS", 200)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def agents():
    """A briefly trained pendulum agent of each network."""
    task = "FBSDEPendulumConstrained-v0"
    return {network: FBSDEAgent(task, network=network).learn(60) for network in ("fc", "lstm", "mlp")}


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the command line in an empty folder, and returns its exit code and its output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fbsde-gym", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    return run
