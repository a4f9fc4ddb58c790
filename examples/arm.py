"""From an arm's MJCF file to C: its tool goes to any point that it is told, and holds it."""

from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, Problem, Robot, evaluate, write_video

arm, home = Robot(Path(__file__).with_suffix(".xml")), np.array([0, 0.2, 1.3, 0.6, 0, 0, 0, 0])


def cost(x, u, t, goal):
    miss = ((arm.position(x, "tool") - goal) ** 2).sum(-1)
    return 1000 * miss + 0.2 * ((x - home) ** 2).sum(-1) + 0.5 * (u**2).sum(-1)


problem = Problem.general(
    drift=arm.drift, diffusion=0, cost=cost, control_dim=4, u_bounds=arm.u_bounds, control_names=arm.control_names,
    parameters={"goal": ([0.25, -0.3, 0.1], [0.45, 0.3, 0.45])}, x0=home, start_spread=[0.5] * 4 + [0] * 4,
    horizon=np.inf, discount=2, cutoff=1.2, dt=0.01, integrator="rk4",
    draw=lambda surface, x, u, t, goal: arm.draw(surface, x, points=goal),
)  # fmt: skip
agent = FBSDEAgent(problem).learn(progress=True)
print(agent.diagnosis)
agent.export_c("out/arm.c")
write_video("out/arm.gif", {f"goal {i}": evaluate(agent, problem, 1, seed=i) for i in (1, 2)}, fps=25, scale=0.7)
