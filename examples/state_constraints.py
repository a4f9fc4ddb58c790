"""Three limits on the state, each to be broken in at most 1% of episodes, with no penalty weight to tune."""

import sys
from pathlib import Path

import gymnasium as gym

from fbsde_gym import FBSDEAgent, evaluate, namespace, plot_trajectories, write_video


def clear_of_the_pillar(x, t):
    return 0.25 - namespace(x).hypot(x[..., 0] - 0.55, x[..., 1] - 0.45)


TASKS = {
    "speed_limit": ("FBSDEPendulumConstrained-v0", lambda x, t: abs(x[..., 1]) - 4),
    "short_track": ("FBSDECartPole-v0", lambda x, t: abs(x[..., 0]) - 0.5),
    "pillar": ("FBSDEQuadcopterConstrained-v0", clear_of_the_pillar),
}


def main(names=TASKS, iterations=None, episodes=16_384, out=Path("out")):
    results = {}
    for name in names:
        task, constraint = TASKS[name]
        env = gym.make(task, constraint=constraint)
        agent = FBSDEAgent(env, violation_rate=0.01).learn(iterations, progress=True)
        results[name], unaware = (evaluate(each, env, episodes) for each in (agent, FBSDEAgent.pretrained(task)))
        print(f"{name}, trained in {agent.history[-1].seconds:.0f} s: {results[name]}\n  ignoring it: {unaware}")
        write_video(out / f"{name}.gif", {name.replace("_", " "): results[name]}, fps=25, scale=0.75)
        plot_trajectories({"with the constraint": results[name], "ignoring it": unaware}, out / f"{name}.png")
    return results


if __name__ == "__main__":
    main(sys.argv[1:] or TASKS)
