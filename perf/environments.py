"""The time of a step and of an action, against Gymnasium's and SB3's own. Resets are included."""

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO
from timing import print_header, print_row, seconds_per_call

from fbsde_gym import FBSDEAgent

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


def acting(agent, observation):
    return lambda: [agent.predict(observation, deterministic=True) for _ in range(STEPS)]


def compare(ours, theirs, their_steps=STEPS):
    mine, other = np.array(seconds_per_call(ours, theirs)) / [STEPS, their_steps]
    return f"{1e6 * mine:,.1f} µs against {1e6 * other:,.1f} ({other / mine:.1f}×)"


if __name__ == "__main__":
    print_header("task", "`step`, against Pendulum-v1", "1,024 copies, against SyncVectorEnv", "`predict`, against PPO")
    for task in ("FBSDEPendulum-v0", "FBSDECartPole-v0", "FBSDEQuadcopter-v0"):
        env = gym.make(task)
        observation, episode = env.reset(seed=0)[0], env.unwrapped.problem.steps + 1
        looped = gym.make_vec(task, 1024, vectorization_mode="sync")
        print_row(
            task,
            compare(stepping(env), stepping(gym.make("Pendulum-v1"))),
            compare(stepping(gym.make_vec(task, 1024)), stepping(looped, episode), episode),
            compare(acting(FBSDEAgent.pretrained(task), observation), acting(PPO("MlpPolicy", env), observation)),
        )
