"""Random MJCF trees, and what MuJoCo makes of them."""

import mujoco
import numpy as np


def random_tree(rng, bodies=5, kinds=("hinge", "slide", "ball", "free"), limited=False, friction=False, chain=False):
    def numbers(count, size=1.0):
        return " ".join(map(str, size * rng.normal(size=count)))

    def some(low, high):
        return rng.uniform(low, high) * (rng.random() < 0.7)

    def joints(body, is_root):
        chosen = rng.choice([kind for kind in kinds if kind != "free" or is_root])
        both = chosen in ("hinge", "slide") and not chain and rng.random() < 0.3
        for number, kind in enumerate([chosen, "hinge"][: 1 + both]):
            name, more = f"j{body}_{number}", ""
            gear = numbers({"free": 6, "ball": 3}.get(kind, 1))
            actuators.append(f'<motor joint="{name}" gear="{gear}" ctrlrange="-1 0.5"/>')
            if kind in ("hinge", "slide"):
                more = f'axis="{numbers(3)}" ref="{some(-0.2, 0.2)}" springref="{some(-1, 1)}" actuatorfrcrange="-4 3"'
                actuators.append(f'<position joint="{name}" kp="5" kv="0.3" gear="{gear}" forcerange="-2 3"/>')
                actuators.append(f'<velocity joint="{name}" kv="{some(0, 2)}"/>')
            if limited and kind != "free":
                more += f' range="{0 if kind == "ball" else -0.6} 0.7" margin="{some(0, 0.02)}"'
            yield (
                f'<joint name="{name}" type="{kind}" pos="{numbers(3, 0.1 * (kind != "free"))}" {more} '
                f'damping="{some(0, 1)}" stiffness="{some(0, 5)}" armature="{0.01 + some(0, 0.1)}" '
                f'frictionloss="{friction * some(0, 2)}"/>'
            )

    def body(number):
        welded = number and not chain and rng.random() < 0.15
        return (
            f'<body name="b{number}" pos="{numbers(3, 0.3)}" quat="{numbers(4)}" gravcomp="{some(0, 1) * (not chain)}">'
            f'<geom type="box" size="{" ".join(map(str, rng.uniform(0.03, 0.15, 3)))}" pos="{numbers(3, 0.1)}" '
            f'quat="{numbers(4)}" contype="0"/><site name="s{number}" pos="{numbers(3, 0.1)}" quat="{numbers(4)}"/>'
            + "".join(() if welded else joints(number, parents[number] < 0))
            + "".join(body(child) for child in np.flatnonzero(parents == number))
            + "</body>"
        )

    parents = np.array([i - 1 if chain else rng.integers(-1, i) for i in range(bodies)])
    actuators = [f'<motor site="s{bodies - 1}" gear="{numbers(6)}"/>']
    roots = "".join(map(body, np.flatnonzero(parents < 0)))
    fluid = f'density="{some(0, 500)}" viscosity="{some(0, 1)}" wind="{numbers(3)}"' * (not chain)
    return mujoco.MjModel.from_xml_string(
        f'<mujoco><compiler angle="radian"/><option gravity="{numbers(3, 5)}" {fluid} tolerance="0"/>'
        f"<worldbody>{roots}</worldbody><actuator>{''.join(actuators)}</actuator></mujoco>"
    )


def random_state(model, rng, reach=1.0, speed=1.0):
    """Its data, after MuJoCo's forward dynamics."""
    data = mujoco.MjData(model)
    mujoco.mj_integratePos(model, data.qpos, rng.uniform(-1, 1, model.nv), reach)
    data.qvel, data.ctrl = speed * rng.normal(size=model.nv), rng.normal(size=model.nu)
    mujoco.mj_forward(model, data)
    return data


def error_of_qacc(robot, datas):
    x, u = np.array([[*each.qpos, *each.qvel] for each in datas]), np.array([each.ctrl for each in datas])
    theirs = np.array([each.qacc for each in datas])
    return np.abs(robot.drift(x, u)[:, robot.model.nq :] - theirs).max(axis=1) / (1 + np.abs(theirs).max(axis=1))


def serial_arm(joints):
    """With limits, a motor on each joint, and axes that take turns."""
    links = "".join(
        f'<body pos="0.02 0 {1 / joints}"><joint name="j{i}" axis="{i % 2} {1 - i % 2} 0.3" range="-150 150"/>'
        f'<geom type="capsule" fromto="0 0 0 0.02 0 {1 / joints}" size="0.03" contype="0"/>'
        for i in range(joints)
    )
    motors = "".join(f'<motor joint="j{i}" gear="20" ctrlrange="-1 1"/>' for i in range(joints))
    return mujoco.MjModel.from_xml_string(
        '<mujoco><default><joint damping="1" armature="0.1"/></default>'
        f"<worldbody>{links}{'</body>' * joints}</worldbody><actuator>{motors}</actuator></mujoco>"
    )
