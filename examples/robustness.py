"""What risk aversion buys and costs on the cart-pole, against a steady push and a mass that the model lacks."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from fbsde_gym import FBSDEAgent, evaluate

TASK = "FBSDECartPole-v0"
THETAS = (0.0, 1.0, 2.0, 2.5)  # it breaks down near 3.3
PUSHES, MASSES = np.linspace(-4, 4, 9), np.linspace(0.7, 1.4, 8)


def pushed(acceleration):
    problem = gym.make(TASK).unwrapped.problem
    return problem.replace(f=lambda x, t: problem.f(x, t) + np.array([0, 0, 0, acceleration]))


def main(iterations=None, thetas=THETAS, episodes=512, out=Path("out")):
    figure, costs = Figure(figsize=(10, 4), layout="constrained"), {}
    left, right = figure.subplots(1, 2)
    for theta in thetas:
        agent = FBSDEAgent(TASK, risk_aversion=theta).learn(iterations)
        by_push = [evaluate(agent, pushed(force), episodes).mean_cost for force in PUSHES]
        by_mass = [evaluate(agent, gym.make(TASK, cart_mass=mass), episodes).mean_cost for mass in MASSES]
        left.plot(PUSHES, by_push, ".-", label=f"θ = {theta:g}")
        right.plot(MASSES, by_mass, ".-")
        costs[theta] = by_push[len(PUSHES) // 2], max(by_push), max(by_mass)
        print(
            "θ = {:g}: as modelled {:.2f}, under the worst push {:.2f}, with the worst mass {:.2f}".format(
                theta, *costs[theta]
            )
        )
    left.set(xlabel="steady push on the pole (rad/s²)", ylabel="mean cost")
    right.set(xlabel="the cart's true mass (kg; the model says 1)")
    left.legend()
    out.mkdir(exist_ok=True)
    figure.savefig(out / "robustness.png", dpi=90)
    return costs


if __name__ == "__main__":
    main()
