"""Train on Gymnasium's own tasks as they are, and score there. It prints the manual's table.

python examples/gymnasium_tasks.py [--seeds 0 1 …] [ID …]
"""

import argparse
import time

import gymnasium as gym
import numpy as np

from fbsde_gym import FBSDEAgent

EPISODES = {"Pendulum-v1": 500, "CartPole-v1": 50, "MountainCar-v0": 200, "MountainCarContinuous-v0": 50}
EPISODES |= {"Acrobot-v1": 200, "InvertedPendulum-v5": 20, "InvertedDoublePendulum-v5": 20}
EPISODES |= {"Reacher-v5": 100, "Swimmer-v5": 10}


def episode_return(agent, env, seed):
    (observation, _), total, done = env.reset(seed=seed), 0.0, False
    while not done:
        observation, reward, terminated, truncated, _ = env.step(agent.predict(observation)[0])
        total, done = total + reward, terminated or truncated
    return total


def main(name, seed=0):
    """The mean return, and the seconds of training."""
    env, began = gym.make(name), time.perf_counter()
    agent = FBSDEAgent(env, seed=seed).learn()
    seconds = time.perf_counter() - began
    return np.mean([episode_return(agent, env, episode) for episode in range(EPISODES[name])]), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=EPISODES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    for name in arguments.names:
        returns, seconds = np.transpose([main(name, seed) for seed in arguments.seeds])
        spans = f"{returns.min():.5g} to {returns.max():.5g} | {seconds.min():.0f} to {seconds.max():.0f} s"
        print(f"| {name} | {EPISODES[name]} | {spans} |", flush=True)
