"""`Robot` against MuJoCo."""

import pickle
import sys

import mujoco
import numpy as np
import pytest
import torch
from random_robots import error_of_qacc, random_state, random_tree, serial_arm

from fbsde_gym import Problem, Robot, SDEEnv

URDF = """<robot name="crane"><link name="base"/>
<link name="jib"><inertial><origin xyz="0.5 0 0"/><mass value="2"/>
<inertia ixx="0.01" iyy="0.2" izz="0.2" ixy="0" ixz="0" iyz="0"/></inertial>
<visual><geometry><mesh filename="package://crane/meshes/jib.stl"/></geometry></visual></link>
<link name="hook"/>
<joint name="luff" type="revolute"><parent link="base"/><child link="jib"/><axis xyz="0 1 0"/>
<limit lower="-1" upper="1" effort="30" velocity="1"/></joint>
<joint name="end" type="fixed"><origin xyz="1 0 0"/><parent link="jib"/><child link="hook"/></joint></robot>"""


def pendulums(extra="", contype=0):
    body = '<body pos="{0} 0 0"><joint name="j{0}"/><geom size="0.1" pos="0 0.5 0" contype="{1}"/></body>'
    bodies = "".join(body.format(i, contype) for i in range(2))
    return mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody>{extra}</mujoco>")


def as_problem(robot, **options):
    model = {"drift": robot.drift, "diffusion": 0, "control_dim": robot.control_dim, "x0": robot.x0}
    return Problem.general(**model | {"cost": 0, "horizon": 1, "dt": 0.002, "u_bounds": robot.u_bounds} | options)


@pytest.fixture
def interpreted(monkeypatch):
    """Each random tree would take a second to compile."""
    monkeypatch.setattr("fbsde_gym.importers.formulas._WORTH_COMPILING", np.inf)


@pytest.mark.parametrize("seed", range(12))
def test_accelerations_and_positions_are_mujocos_on_random_trees(seed, interpreted):
    rng = np.random.default_rng(seed)
    robot = Robot(model := random_tree(rng, 2 + seed % 4))
    datas = [random_state(model, rng, reach=2, speed=2) for _ in range(20)]
    assert error_of_qacc(robot, datas).max() < 1e-8
    x = np.array([[*each.qpos, *each.qvel] for each in datas])
    np.testing.assert_allclose(robot.position(x, "b1"), [each.body("b1").xpos for each in datas], atol=1e-10)
    np.testing.assert_allclose(robot.position(x, "s0"), [each.site("s0").xpos for each in datas], atol=1e-10)


@pytest.mark.parametrize("feature", ["limited", "friction"])
@pytest.mark.parametrize("seed", range(3))
def test_limits_and_dry_friction_are_mujocos(seed, feature, interpreted):
    rng = np.random.default_rng(seed)
    model = random_tree(rng, 3, ("hinge", "slide", "ball"), chain=True, **{feature: True})
    datas = [random_state(model, rng, reach=0.8, speed=0.05 if feature == "friction" else 1) for _ in range(100)]
    assert np.mean(error_of_qacc(Robot(model), datas) < 1e-6) >= 0.95
    assert np.mean(error_of_qacc(Robot(model, ignore=["limits", "friction"]), datas) < 1e-6) < 0.8


def test_a_tumbling_robot_follows_mujocos_path():
    rng = np.random.default_rng(3)
    model = random_tree(rng, 2, ("free", "ball"), chain=True)
    model.opt.integrator, model.opt.timestep = mujoco.mjtIntegrator.mjINT_RK4, 5e-4
    robot, data = Robot(model), random_state(model, rng)
    problem = as_problem(robot, integrator="rk4", quaternions=robot.quaternions, dt=5e-4)
    x = np.append(data.qpos, data.qvel)
    for _ in range(100):
        x = problem.step(x, data.ctrl, None, 0.0)[0]
        mujoco.mj_step(model, data)
    np.testing.assert_allclose(x, np.append(data.qpos, data.qvel), atol=1e-3)


def test_the_drift_is_the_same_compiled_on_tensors_and_after_a_pickle():
    robot, rng = Robot(serial_arm(3)), np.random.default_rng(0)
    x, u = rng.normal(size=(2, 5, 6)), rng.normal(size=3)
    expected = robot._drift.interpreted(x, u)
    for drift in (robot.drift, pickle.loads(pickle.dumps(robot)).drift):
        np.testing.assert_allclose(drift(x, u), expected, atol=1e-10)
    np.testing.assert_allclose(robot.drift(torch.tensor(x), torch.tensor(u)), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("contacts", lambda: pendulums(contype=1)),
        ("equalities", lambda: pendulums('<equality><joint joint1="j0" joint2="j1"/></equality>')),
        ("tendons", lambda: pendulums('<tendon><fixed stiffness="1"><joint joint="j0" coef="1"/></fixed></tendon>')),
    ],
)
def test_what_would_change_the_motion_is_refused_unless_it_is_ignored(name, model):
    with pytest.raises(ValueError, match=rf"has {name}.*ignore=\['{name}'\]"):
        Robot(model())
    rng = np.random.default_rng(0)
    assert error_of_qacc(Robot(model(), ignore=name), [random_state(pendulums(), rng)]) < 1e-10


def test_an_actuator_with_a_state_is_refused():
    with pytest.raises(ValueError, match="actuators with a state"):
        Robot(pendulums('<actuator><general joint="j0" dyntype="filter"/></actuator>'))


def test_a_urdf_loads_without_its_meshes_and_gets_motors(tmp_path, capsys):
    (path := tmp_path / "crane.urdf").write_text(URDF)
    robot = Robot(path)
    assert "missing" in capsys.readouterr().err
    assert np.ravel(robot.u_bounds).tolist() == [-30, 30]
    assert robot.drift([0, 0], [3.0]) == pytest.approx([0, (3 + 2 * 9.81 * 0.5) / (0.2 + 2 * 0.5**2)])
    assert robot.position([0.5, 0], "hook") == pytest.approx([np.cos(0.5), 0, -np.sin(0.5)])
    with pytest.raises(ValueError, match="Did you mean 'hook'"):
        robot.position([0, 0], "hok")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<robot", "malformed"),
        ("<sdf/>", "begins with <sdf>"),
        ("<mujoco/>", "no joints"),
        ("<mujoco><x/></mujoco>", "x"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    (path := tmp_path / "robot.xml").write_text(text)
    with pytest.raises(ValueError, match=message):
        Robot(path)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ValueError, match=r"pip install .*\[mujoco\]"):
        Robot("arm.xml")


def scene(problem, x):
    env = SDEEnv(problem, render_mode="rgb_array")
    env.reset(seed=0, options={"state": x})
    return env.render()[70:410].astype(int)


@pytest.mark.parametrize("has_shapes", [True, False])
def test_a_robot_is_drawn_where_it_is(tmp_path, has_shapes):
    shape = '<geometry><box size="1 0.1 0.1"/></geometry><origin xyz="0.5 0 0"/>'
    visual = URDF[URDF.index("<geometry>") : URDF.index("</visual>")]
    (path := tmp_path / "crane.urdf").write_text(URDF.replace(visual, shape) if has_shapes else URDF)
    problem, slopes = as_problem(Robot(path)), []
    for angle in (-0.6, 0.6):
        rows, columns = np.nonzero(scene(problem, [angle, 0]).max(axis=-1) < 200)
        slopes.append(np.polyfit(columns, rows, 1)[0])
    assert slopes == pytest.approx(np.tan([-0.6, 0.6]), abs=0.15)


def test_a_drawing_of_ones_own_gets_the_state_and_its_parameters():
    def draw(surface, x, u, t, level):
        surface.fill((round(100 * x[0]), round(level), 0))

    task = {"f": 0, "G": 1, "Sigma": 0, "R": 1, "x0": [1], "horizon": 1, "dt": 0.1, "parameters": {"level": (50, 50.1)}}
    problem = Problem(**task, q=lambda x, level: level * x[..., 0], draw=draw)
    assert np.abs(scene(problem, [2.0]) - [200, 50, 0]).max() <= 2
    with pytest.raises(ValueError, match=r"draw is called as draw\(surface, x, u, t\)"):
        scene(problem.replace(draw=lambda surface: None), [2.0])
