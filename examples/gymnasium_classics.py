"""Solve Gymnasium's tasks that end on a condition, from their steps written as models, and score them in Gymnasium.

python examples/gymnasium_classics.py [ID] [SEED]
"""

import math
import sys

import gymnasium as gym
import numpy as np

from fbsde_gym import FBSDEAgent, Problem, namespace


def cart_pole():
    def step(x, u, t):  # x = (place, speed, angle, rate)
        xp, rate = namespace(x), x[..., 3]
        sin, cos = xp.sin(x[..., 2]), xp.cos(x[..., 2])
        push = (u[..., 0] + 0.05 * rate**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        return x + 0.02 * xp.stack([x[..., 1], push - 0.05 * turn * cos / 1.1, rate, turn], axis=-1)

    def fallen(x):
        return namespace(x).maximum(abs(x[..., 0]) - 2.4, abs(x[..., 2]) - math.radians(12))

    return Problem.discrete(
        step=step,
        cost=-1,
        control_dim=1,
        choices=[-10, 10],
        terminate=fallen,
        x0=np.zeros(4),
        start_spread=0.05,
        horizon=math.inf,
        cutoff=500,
    )


def car(force, goal, **rest):
    def step(x, u, t):  # x = (place, speed)
        xp = namespace(x)
        speed = xp.clip(x[..., 1] + force * u[..., 0] - 0.0025 * xp.cos(3 * x[..., 0]), -0.07, 0.07)
        place = xp.clip(x[..., 0] + speed, -1.2, 0.6)
        return xp.stack([place, xp.where(place <= -1.2, xp.maximum(speed, 0.0), speed)], axis=-1)

    return Problem.discrete(
        step=step,
        control_dim=1,
        terminate=lambda x: x[..., 0] - goal,
        x0=[-0.5, 0],
        start_spread=(0.1, 0),
        horizon=math.inf,
        **rest,
    )


def mountain_car():
    return car(0.001, 0.5, choices=[-1, 0, 1], cost=1, cutoff=200)


def continuous_mountain_car():
    return car(0.0015, 0.45, u_bounds=(-1, 1), cost=lambda x, u, t: 0.1 * u[..., 0] ** 2, g=-100, cutoff=999)


def acrobot():
    def slopes(x, u):  # x = (two angles, their rates)
        xp, (a, b, p, q) = namespace(x), (x[..., i] for i in range(4))
        whole, shared = 3.5 + xp.cos(b), 1.25 + 0.5 * xp.cos(b)
        outer = 4.9 * xp.sin(a + b)
        inner = 14.7 * xp.sin(a) + outer - xp.sin(b) * q * (0.5 * q + p)
        second = (u[..., 0] + shared / whole * inner - 0.5 * p**2 * xp.sin(b) - outer) / (1.25 - shared**2 / whole)
        return xp.stack([p, q, -(shared * second + inner) / whole, second], axis=-1)

    def step(x, u, t):
        k1 = slopes(x, u)
        k2 = slopes(x + 0.1 * k1, u)
        k3 = slopes(x + 0.1 * k2, u)
        xp, x = namespace(x), x + 0.2 / 6 * (k1 + 2 * k2 + 2 * k3 + slopes(x + 0.2 * k3, u))
        rates = xp.clip(x[..., 2], -4 * np.pi, 4 * np.pi), xp.clip(x[..., 3], -9 * np.pi, 9 * np.pi)
        return xp.stack([x[..., 0], x[..., 1], *rates], axis=-1)

    return Problem.discrete(
        step=step,
        cost=1,
        control_dim=1,
        choices=[-1, 0, 1],
        terminate=lambda x: -namespace(x).cos(x[..., 0]) - namespace(x).cos(x[..., 0] + x[..., 1]) - 1,
        angles=[0, 1],
        x0=np.zeros(4),
        start_spread=0.1,
        horizon=math.inf,
        cutoff=500,
    )


MODELS = {
    "CartPole-v1": cart_pole,
    "MountainCar-v0": mountain_car,
    "MountainCarContinuous-v0": continuous_mountain_car,
    "Acrobot-v1": acrobot,
}


def state_of(observation):
    """The acrobot shows each angle as its cosine and sine."""
    if len(observation) < 6:
        return observation
    return np.r_[np.arctan2(observation[1:4:2], observation[0:4:2]), observation[4:]]


def mean_return(agent, name, episodes):
    env, total = gym.make(name), 0.0
    for episode in range(episodes):
        observation, done = env.reset(seed=episode)[0], False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(agent.predict(state_of(observation))[0])
            total, done = total + reward, terminated or truncated
    return total / episodes


def main(name="MountainCar-v0", seed=0, episodes=200):
    agent = FBSDEAgent(MODELS[name](), seed=int(seed)).learn(progress=True)
    mean = mean_return(agent, name, episodes)
    print(f"{agent.diagnosis}\nMean return in {name} over {episodes} episodes: {mean:.1f}")
    return mean


if __name__ == "__main__":
    main(*sys.argv[1:])
