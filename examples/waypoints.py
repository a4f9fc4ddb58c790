"""A quadcopter follows set-points that change, through a gust that it was never told of."""

import math
from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, SDEEnv, evaluate, write_video

PLACE, PUSH = np.eye(3, 12), np.eye(3, 12, 6)  # where a state holds the position, and the velocity
WAYPOINTS = np.array([[0.7, 0.7, 0.8], [-0.7, 0.7, 0.3], [-0.7, -0.7, 0.8], [0.7, -0.7, 0.3]])
problem = SDEEnv(
    "FBSDEQuadcopterConstrained-v0",
    horizon=math.inf,
    discount=0.5,
    integrator="rk4",
    noise_scale=0.2,
    parameters={"target": [[-1, -1, 0] @ PLACE, [1, 1, 1] @ PLACE]},
    disturbances=[2, 2, 2] @ PUSH,
).problem


class Course(SDEEnv):
    """Three seconds for each waypoint. The gust blows from 4.5 s to 9 s."""

    def reset(self, *, seed=None, options=None):
        self.steps_taken = 0
        return super().reset(
            seed=seed, options={"parameters": {"target": WAYPOINTS[0] @ PLACE}, "disturbances": np.zeros(12)}
        )

    def step(self, action):
        _, *outcome = super().step(action)
        self.steps_taken += 1
        t = self.steps_taken * self.problem.dt
        self.set_disturbances([2.0 * (4.5 <= t < 9), 0, 0] @ PUSH)
        return self.set_parameters(target=WAYPOINTS[min(int(t / 3 - 1e-6), 3)] @ PLACE), *outcome


def main(out=Path("out")):
    agent = FBSDEAgent(problem).learn(progress=True)
    print(agent.diagnosis)
    flight = evaluate(agent, Course(problem, cutoff=12.0), episodes=1)
    misses = np.linalg.norm((flight.states - flight.parameters["target"])[0, :, :3], axis=-1)
    last = misses[round(3 / problem.dt) :: round(3 / problem.dt)]
    print("At the end of each leg it is off by", ", ".join(f"{100 * miss:.1f} cm" for miss in last))
    write_video(out / "waypoints.gif", {"set-points and a gust": flight}, fps=17, scale=0.7)
    return last


if __name__ == "__main__":
    main()
