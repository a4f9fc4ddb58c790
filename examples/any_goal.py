"""One quadcopter policy flies to any goal in a 2 m box. The goal is a parameter."""

from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, ILQRAgent, SDEEnv, evaluate, write_video

TASK = "FBSDEQuadcopterConstrained-v0"
PLACE = np.eye(3, 12)  # puts a goal where a state holds the position
problem = SDEEnv(TASK, parameters={"target": np.outer([-1, 1], PLACE.sum(axis=0))}).problem


class Towards(SDEEnv):
    """Every episode has this goal."""

    def __init__(self, goal):
        super().__init__(problem)
        self.goal = goal

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"parameters": {"target": self.goal @ PLACE}})


def main(iterations=None, goals=3, out=Path("out")):
    agent, gaps, flights = FBSDEAgent(problem).learn(iterations, progress=True), [], {}
    others = np.random.default_rng(0).uniform(-1, 1, (goals, 3)).round(2)
    for goal in np.vstack([[1, 1, 1], [-1, 1, -1], [0, 0, 0], others])[:goals]:
        fixed = SDEEnv(TASK, target=goal @ PLACE)
        ours, planned = evaluate(agent, Towards(goal), 128), evaluate(ILQRAgent(fixed).learn(), fixed, 128)
        gaps.append(ours.mean_cost / planned.mean_cost - 1)
        print(f"goal {goal}: {ours.mean_cost:.3f}, {gaps[-1]:+.2%} against iLQR planned for it")
        if goal[2] > 0:
            flights[f"goal {goal}"] = ours
    write_video(out / "any_goal.gif", dict(list(flights.items())[:3]), fps=25, scale=0.55)
    return gaps


if __name__ == "__main__":
    main()
