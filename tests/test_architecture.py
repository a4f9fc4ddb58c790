"""What `docs/architecture.md` says of the package."""

import pickle
from graphlib import TopologicalSorter

import grimp
import numpy as np
import pytest
from models import loaded_cart

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, SDEEnv, evaluate
from fbsde_gym.solver.diagnosis import Evidence, diagnose


@pytest.mark.parametrize("package", ["problems", "tracing", "steps", "control"])
def test_no_imports_form_a_circle_even_within_functions(package):
    graph = grimp.build_graph("fbsde_gym", cache_dir=None)
    modules = graph.find_descendants(f"fbsde_gym.{package}")
    imports = {module: graph.find_modules_directly_imported_by(module) & modules for module in modules}
    assert len([*TopologicalSorter(imports).static_order()]) > 5


def test_a_problem_is_one_plain_class():
    assert Problem.__bases__ == (object,)


@pytest.mark.parametrize("task", ["FBSDECartPoleRig-v0", "FBSDEPendulumEndless-v0", "FBSDEPendulum-v0"])
def test_a_derived_problem_shares_no_cache_with_its_parent(task):
    parent = SDEEnv(task).problem
    evaluate(ILQRAgent(parent, guesses=1).learn(2), parent, 1)
    for child in (parent.on_finer_steps(), parent.replace(substeps=3), parent.rebuilt(substeps=3)):
        for name in ("augmented", "undelayed", "fully_observed"):
            assert getattr(child, name).scheme == child.scheme != parent.scheme
        assert child.plant is not parent.plant
        assert child.dynamics is not parent.dynamics


def test_the_diagnosis_writes_nothing():
    problem = loaded_cart(observe=[0], sensor_noise=0.02, constraint=lambda x, t: x[..., 0] - 3, integrator="rk4")
    agent = FBSDEAgent(problem).learn(2)
    before, seen = pickle.dumps((agent._state, agent.settings)), np.array([1.0, 0])
    action = agent.predict(seen)[0]
    first, second = (diagnose(agent._predictor, agent.settings, agent._state, Evidence(), 2) for _ in range(2))
    assert first == second
    assert pickle.dumps((agent._state, agent.settings)) == before
    assert agent.predict(seen)[0] == action
