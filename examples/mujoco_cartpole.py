"""Train on our cart-pole's equations, and swing up MuJoCo's from two noisy encoders, a step late.

It needs the mujoco extra: pip install ".[mujoco]"
"""

from pathlib import Path

import mujoco
import numpy as np

from fbsde_gym import FBSDEAgent, SDEEnv, write_video
from fbsde_gym.evaluation.results import Evaluation

TASK = "FBSDECartPoleConstrained-v0"
RIG = SDEEnv(TASK, integrator="rk4", observe=[0, 1], sensor_noise=0.002, delay=1).problem
SHAKING = 0.25  # on both velocities, as in the task


def run_in_mujoco(agent, episodes, seed=0):
    """The agent gets the sensors and the delay that it trained for."""
    model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_suffix(".xml")))
    plants, problem, h = [mujoco.MjData(model) for _ in range(episodes)], agent.problem, model.opt.timestep
    shaking, errors = np.random.default_rng(seed).spawn(2)
    states, controls, pending, memory = [np.zeros((episodes, 4))], [], [np.zeros((episodes, 1))] * problem.delay, None
    for k in range(problem.steps):
        readings = states[-1][:, : problem.observed_dim]
        readings = readings + problem.sensor_noise * errors.normal(size=readings.shape)
        action, memory = agent.predict(np.column_stack([readings, np.full(episodes, k / problem.steps)]), memory)
        pending.append(action)
        controls.append(pending.pop(0))
        for plant, u in zip(plants, controls[-1], strict=True):
            plant.ctrl[:] = u
            for kick in shaking.normal(0, SHAKING * h**0.5, (round(problem.dt / h), 2)):
                mujoco.mj_step(model, plant)
                plant.qvel += kick
        states.append(np.array([[*plant.qpos, *plant.qvel] for plant in plants]))
    x, u = np.stack(states, axis=1), np.stack(controls, axis=1, dtype=float)
    running = (problem.cost(x[:, :-1], u) + problem.cost(x[:, 1:], u)).sum(axis=1) * problem.dt / 2
    return Evaluation(problem, running + problem.g(x[:, -1]), x, u, problem.success(x[:, -1]).astype(bool))


def main(iterations=None, episodes=1000, out=Path("out")):
    agents = {
        "Euler's steps, true state, no delay": FBSDEAgent.pretrained(TASK),
        "RK4, two encoders, a step late": FBSDEAgent(RIG).learn(iterations, progress=True),
    }
    results = {name: run_in_mujoco(agent, episodes) for name, agent in agents.items()}
    for name, result in results.items():
        print(f"In MuJoCo, trained for {name}: {result}")
    write_video(out / "mujoco.gif", results, fps=25, scale=0.65)
    return results


if __name__ == "__main__":
    main()
