import re
import subprocess

import numpy as np
import pytest
from exported import COMPILER, STRICT, Compiled
from models import awkward, linear_quadratic, slider, steered, swing

from fbsde_gym import FBSDEAgent, Problem, evaluate
from fbsde_gym.checks import InputError
from fbsde_gym.envs.registration import ALL_TASKS

pytestmark = [
    pytest.mark.skipif(COMPILER is None, reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def exported(agent, folder):
    agent.export_c(folder / "pilot.c")
    return Compiled(folder / "pilot.c")


def assert_same_episodes(agent, folder, control_range):
    expected, found = (evaluate(who, agent.problem, 8).controls for who in (agent, exported(agent, folder)))
    assert np.abs(expected).max() > 0.03 * np.min(control_range)
    assert (np.abs(found - expected) / control_range).max() < 1e-4


@pytest.mark.parametrize("task", ALL_TASKS)
def test_every_shipped_agent_acts_the_same_in_c(task, tmp_path):
    agent = FBSDEAgent.pretrained(task)
    assert_same_episodes(agent, tmp_path, 2 * agent.problem.u_scale)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (linear_quadratic, {"network": "lstm", "objective": "paper"}),
        (awkward, {"network": "mlp", "hidden": [5, 3, 7]}),
        (lambda: slider(Sigma=0, u_bounds=(-0.4, 1), dt=0.002), {}),
        (lambda: steered(delay=2), {"cvar": 0.5}),
        (lambda: swing(observe=[0], sensor_noise=0.01, delay=1), {"network": "lstm"}),
    ],
    ids=["paper's lstm", "mlp", "shared fc in bounds", "cvar with a delay", "endless lstm behind a filter"],
)
@pytest.mark.slow
def test_every_kind_of_controller_acts_the_same_in_c(problem, settings, tmp_path):
    assert_same_episodes(FBSDEAgent(problem(), **settings).learn(20), tmp_path, 2.0)


def test_c_keeps_the_digits_of_a_large_state_or_says_that_it_cannot(tmp_path):
    place = 4e7 + 1.5
    agent = FBSDEAgent(slider(goal=place + 40, x0=[place], Sigma=5)).learn()
    observations = np.column_stack([evaluate(agent, agent.problem, 1).states[0, :-1], np.arange(10) / 10])
    expected = agent.predict(observations.astype(np.float32))[0]
    np.testing.assert_allclose(exported(agent, tmp_path).predict(observations)[0], expected, atol=1e-3)
    with pytest.warns(UserWarning, match="In float32 the exported controller differs"):
        FBSDEAgent(agent.problem.replace(delay=2)).learn(1).export_c(tmp_path / "late.c")


def test_past_the_horizon_and_on_nan_it_does_what_its_comment_says(tmp_path):
    agent = FBSDEAgent(slider(u_bounds=(0.25, 9))).learn(1)
    rows = [[0, 0.5], [0, 0.9], [0, 1], [0, 1e30], [np.nan, 0.5], [0, np.nan], [-np.inf, 0.5]]
    u = exported(agent, tmp_path).predict(rows)[0][:, 0]
    assert u[0] == pytest.approx(agent.predict(rows[0])[0][0], rel=1e-5)
    assert u[0] > 1
    assert u[1] == u[2] == u[3]
    assert (u[4:] == 0.25).all()


def test_a_filter_carries_on_through_a_lost_reading(tmp_path):
    agent = FBSDEAgent(swing(observe=[0], sensor_noise=0.01, delay=1, x0=[0.3, 0])).learn(1)
    controller, calls = exported(agent, tmp_path), []

    class Interrupted:
        def predict(self, observations, state, **_):
            calls.append(None)
            return controller.predict(observations * (np.nan if len(calls) in (1, 9, 10) else 1), state)

    whole, broken = (evaluate(who, agent.problem, 8) for who in (controller, Interrupted()))
    np.testing.assert_allclose(broken.controls[:, [1, 9, 10]], whole.controls[:, [1, 9, 10]], atol=0.4)
    assert broken.controls[:, 1].max() < -2
    np.testing.assert_allclose(broken.states[:, 80:], whole.states[:, 80:], atol=0.01)


@pytest.mark.parametrize("text", ["*/ int broken = ; /*", "ends in ??/", "a\\", "two\nlines\r#error", "‮θ\0 **// {{"])
def test_a_users_labels_stay_text(text, tmp_path):
    FBSDEAgent(slider(name=text, state_names=[text], control_names=[text])).export_c(path := tmp_path / "2 nd-try.c")
    assert Compiled(path, "-O0").sizes == {"OBSERVATION": 2, "CONTROL": 1, "STATE": 1}
    top, code = path.read_text("utf-8").split("*/", 1)
    assert "controller_2_nd_try_act" in top
    assert re.findall(r"#include .*", code) == ["#include <math.h>"]
    assert "broken" not in code


@pytest.mark.slow
def test_two_controllers_link_into_one_program(cli, tmp_path):
    for name, task in (("swing", "FBSDEPendulum-v0"), ("hold", "FBSDEPendulumEndless-v0")):
        assert cli("export", task, "--out", f"{name}.c")[0] == 0
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#define SWING_DECLARATIONS_ONLY\n#include "swing.c"\n#include "hold.c"\n'
        "int main(void) {\n"
        "    float seen[SWING_OBSERVATION_SIZE] = {0}, u[2];\n"
        "    swing_act(seen, u, NULL);\n    hold_act(seen, u + 1, NULL);\n"
        '    return printf("%f %f", u[0], u[1]) < 0;\n}\n'
    )
    subprocess.run([COMPILER, *STRICT, "main.c", "swing.c", "-o", "main", "-lm"], check=True)
    found = map(float, subprocess.check_output([tmp_path / "main"]).split())
    expected = [FBSDEAgent.pretrained(f"FBSDEPendulum{kind}-v0").control([0, 0])[0] for kind in ("", "Endless")]
    assert list(found) == pytest.approx(expected, abs=1e-4)


def test_a_law_that_cannot_be_traced_is_refused_and_nothing_is_written(tmp_path):
    problem = Problem(
        f=0, G=lambda x, t: x[..., None] * (1 if (x > 0).all() else 2), Sigma=1, q=0, R=1, x0=[9], horizon=1, dt=1
    )
    with pytest.raises(InputError, match="cannot be written as C, as G cannot be traced"):
        FBSDEAgent(problem).export_c(tmp_path / "pilot.c")
    assert not list(tmp_path.iterdir())
