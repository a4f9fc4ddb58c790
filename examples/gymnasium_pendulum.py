"""Solve Gymnasium's own Pendulum-v1, from its step written as a model with no horizon.

python examples/gymnasium_pendulum.py [SEED]
"""

import math
import sys

import gymnasium as gym
import numpy as np

from fbsde_gym import FBSDEAgent, Problem, namespace


def step(x, u, t):  # x = (angle from upright, rate)
    xp = namespace(x)
    rate = xp.clip(x[..., 1] + 0.05 * (15 * xp.sin(x[..., 0]) + 3 * u[..., 0]), -8, 8)
    return xp.stack([x[..., 0] + 0.05 * rate, rate], axis=-1)


def cost(x, u, t):
    angle = (x[..., 0] + np.pi) % (2 * np.pi) - np.pi
    return angle**2 + 0.1 * x[..., 1] ** 2 + 0.001 * u[..., 0] ** 2


problem = Problem.discrete(
    step=step,
    cost=cost,
    control_dim=1,
    u_bounds=(-2, 2),
    x0=[0, 0],
    start_spread=(np.pi, 1),
    angles=[0],
    horizon=math.inf,
    discount=0.01,  # for each step, so γ is about 0.99
)


def episode_return(agent, env, seed):
    (cos, sin, rate), total, done = env.reset(seed=seed)[0], 0.0, False
    while not done:
        (cos, sin, rate), reward, _, done, _ = env.step(agent.predict(np.array([math.atan2(sin, cos), rate]))[0])
        total += reward
    return total


def main(seed=0, episodes=500):
    agent, env = FBSDEAgent(problem, seed=seed).learn(progress=True), gym.make("Pendulum-v1")
    mean = np.mean([episode_return(agent, env, episode) for episode in range(episodes)])
    print(f"{agent.diagnosis}\nMean return in Pendulum-v1 over {episodes} episodes: {mean:.1f}")
    return mean


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
