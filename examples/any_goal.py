"""One quadcopter policy flies to any goal in a 2 m box. The goal is three more states, which never move."""

from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, ILQRAgent, Problem, SDEEnv, evaluate, namespace
from fbsde_gym.evaluation.video import write_video

TASK = "FBSDEQuadcopterConstrained-v0"
CRAFT = SDEEnv(TASK, target=np.zeros(12)).problem
PLACE = np.eye(3, 12)  # puts a goal where a state holds the position


def with_goal_rows(x, rows):
    return namespace(x).concatenate([rows, 0 * rows[:, :3]], axis=1)


def miss(x):
    return x[..., :12] - x[..., 12:] @ PLACE


problem = Problem(
    f=lambda x, t: with_goal_rows(x, CRAFT.f(x[..., :12], t)),
    G=lambda x, t: with_goal_rows(x, CRAFT.G(x[..., :12], t)),
    Sigma=np.pad(CRAFT.Sigma(CRAFT.x0), [(0, 3), (0, 0)]),
    q=lambda x: CRAFT.q(miss(x)),
    g=lambda x: CRAFT.g(miss(x)),
    R=CRAFT.R,
    u_max=CRAFT.u_max,
    x0=np.zeros(15),
    start_spread=[0] * 12 + [1] * 3,
    horizon=CRAFT.horizon,
    dt=CRAFT.dt,
    name="quadcopter, any goal",
)


class Towards:
    """Flies the ordinary quadcopter to `goal`, which may change at any time."""

    def __init__(self, agent, goal):
        self.agent, self.goal = agent, goal

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.agent.predict(np.insert(observation, [12] * 3, self.goal, axis=-1))


def main(iterations=None, goals=12, out=Path("out")):
    agent, gaps, flights = FBSDEAgent(problem).learn(iterations, progress=True), [], {}
    for goal in [[1, 1, 1], [-1, 1, -1], [0, 0, 0], *np.random.default_rng(0).uniform(-1, 1, (goals, 3)).round(2)][
        :goals
    ]:
        env = SDEEnv(TASK, target=goal @ PLACE)
        ours, planned = (evaluate(pilot, env, 1024) for pilot in (Towards(agent, goal), ILQRAgent(env).learn()))
        gaps.append(ours.mean_cost / planned.mean_cost - 1)
        print(f"goal {goal}: {ours.mean_cost:.3f}, {gaps[-1]:+.2%} against iLQR planned for it")
        if goal[2] > 0:
            flights[f"goal {np.array(goal)}"] = ours
    write_video(out / "any_goal.gif", dict(list(flights.items())[:3]), fps=25, scale=0.55)
    return gaps


if __name__ == "__main__":
    main()
