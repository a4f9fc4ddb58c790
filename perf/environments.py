"""The time of a step, against Gymnasium's own. Resets are included."""

import gymnasium as gym
import numpy as np
from timing import print_header, print_row, seconds_per_call

import fbsde_gym  # noqa: F401

STEPS = 304  # whole episodes, near enough, for every task


def stepping(env, steps=STEPS):
    env.reset(seed=0)
    action, single = np.zeros(env.action_space.shape, np.float32), isinstance(env, gym.Env)

    def run():
        for _ in range(steps):
            _, _, terminated, truncated, _ = env.step(action)
            if single and (terminated or truncated):
                env.reset()

    return run


def compare(ours, theirs, their_steps=STEPS):
    mine, other = np.array(seconds_per_call(ours, theirs)) / [STEPS, their_steps]
    return f"{1e6 * mine:,.1f} µs against {1e6 * other:,.1f} ({other / mine:.1f}×)"


if __name__ == "__main__":
    print_header("task", "`step`, against Pendulum-v1", "1,024 copies, against SyncVectorEnv")
    for task in ("FBSDEPendulum-v0", "FBSDECartPole-v0", "FBSDEQuadcopter-v0"):
        env = gym.make(task)
        episode = env.unwrapped.problem.steps + 1
        looped = gym.make_vec(task, 1024, vectorization_mode="sync")
        print_row(
            task,
            compare(stepping(env), stepping(gym.make("Pendulum-v1"))),
            compare(stepping(gym.make_vec(task, 1024)), stepping(looped, episode), episode),
        )
