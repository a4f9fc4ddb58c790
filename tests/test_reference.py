"""The public interface is documented and typed."""

import doctest
import inspect
import re
import subprocess
import sys
from typing import Any

import pytest

import fbsde_gym
from fbsde_gym.benchmark.run import BenchmarkResult
from fbsde_gym.evaluation.results import Evaluation
from fbsde_gym.problems.options import Options
from fbsde_gym.problems.problem import _OPTIONS
from fbsde_gym.solver.settings import Settings, SettingsKeywords


def public_callables():
    names = {name: getattr(fbsde_gym, name) for name in fbsde_gym.__all__}
    for kind in [*filter(inspect.isclass, names.values()), Evaluation, BenchmarkResult]:
        for name, member in inspect.getmembers(kind, inspect.isroutine):
            if name[0] != "_" and getattr(member, "__module__", "").startswith("fbsde_gym") and callable(member):
                names[member.__qualname__] = member
    return names


def section(doc, title):
    found = re.search(rf"^{title}:\n((?:\n?    .*\n?)+)", doc, re.M)
    return found[1] if found else ""


def faults(function):
    doc, signature = inspect.cleandoc(function.__doc__ or ""), inspect.signature(function)
    entries = dict(re.findall(r"^    \*{0,2}(\w+): (.+(?:\n        .+)*)", section(doc, "Args"), re.M))
    parameters = {name: each for name, each in signature.parameters.items() if name != "self"}
    found = [f"{name} is not explained" for name in parameters if name not in entries]
    found += [f"{name} is no argument" for name in entries if name not in parameters]
    for name, parameter in parameters.items():
        if parameter.default is not parameter.empty and "default" not in entries.get(name, "default").lower():
            found.append(f"{name}'s default is not given")
        if parameter.annotation in (parameter.empty, Any, "Any", "Array"):
            found.append(f"{name} has no type")
    if signature.return_annotation not in (None, "None") and not section(doc, "Returns"):
        found.append("it does not say what it returns")
    return found + ["it has no docstring"] * (not doc)


def test_every_argument_is_explained_and_typed():
    assert {name: found for name, function in public_callables().items() if (found := faults(function))} == {}


def test_that_check_finds_what_is_missing():
    def scale(x: Any, by: float = 2, *, twice: bool) -> float:
        """Scale.

        Args:
            x: a number.
            by: the factor.
            offset: is gone.
        """

    assert len(faults(scale)) == 5


def test_the_typed_keywords_are_the_real_ones():
    assert set(Options.__annotations__) == set(_OPTIONS)
    assert set(SettingsKeywords.__annotations__) == set(Settings.__annotations__)


@pytest.mark.parametrize("name", ["Problem", "FBSDEAgent", "SDEEnv", "evaluate", "namespace"])
def test_the_main_entry_points_have_examples_that_run(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(fbsde_gym, name), name):
        runner.run(example)
    assert (runner.failures, runner.tries > 1) == (0, True)


SCRIPT = """import gymnasium as gym
import numpy as np
from fbsde_gym import FBSDEAgent, Problem, evaluate
problem = Problem(f=abs, G=[[1.0]], Sigma=np.eye(1), q=0, R=1, x0=[0], horizon=1, dt=0.1, u_bounds=(0, None))
agent = FBSDEAgent(gym.make("FBSDEPendulum-v0", mass=2), network="lstm").learn()
cost: float = evaluate(agent, problem).mean_cost + agent.problem.dt + agent.problem.drift([0, 1], np.ones(1))[0]
FBSDEAgent(problem, netwrok="lstm")  # wrong
FBSDEAgent(problem, cvar="5%")  # wrong
FBSDEAgent(3)  # wrong
agent.problem.horizn  # wrong
agent.predict("up")  # wrong
Problem.discrete(step=0, cost=0, control_dim=1, x0=[0], horizon=1, delay=0.5)  # wrong
"""


@pytest.mark.slow
def test_mypy_catches_the_wrong_arguments_in_a_users_script_and_no_others(root, tmp_path):
    pytest.importorskip("mypy")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    output = subprocess.run([sys.executable, "-m", "mypy", script], cwd=root, capture_output=True, text=True).stdout
    wrong = {number for number, line in enumerate(SCRIPT.splitlines(), start=1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"script.py:(\d+): error", output))) == wrong, output
