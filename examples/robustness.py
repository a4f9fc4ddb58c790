"""What risk aversion buys and costs on the cart-pole, against a steady push and a mass that the model lacks."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from fbsde_gym import FBSDEAgent, evaluate

THETAS = (0.0, 0.1, 0.2)  # it breaks down near 0.36
PUSHES, MASSES = np.linspace(-3, 3, 9), np.linspace(0.7, 1.4, 8)


def cart_pole(**changes):
    return gym.make("FBSDECartPole-v0", noise_scale=3, **changes)


def pushed(acceleration):
    problem = cart_pole().unwrapped.problem
    return problem.replace(f=lambda x, t: problem.f(x, t) + np.array([0, 0, 0, acceleration]))


def main(iterations=None, thetas=THETAS, episodes=4096, out=Path("out"), pushes=PUSHES):
    figure, costs = Figure(figsize=(10, 4), layout="constrained"), {}
    left, right = figure.subplots(1, 2)
    for theta in thetas:
        agent = FBSDEAgent(cart_pole(), risk_aversion=theta).learn(iterations)
        by_push = [evaluate(agent, pushed(force), episodes).mean_cost for force in pushes]
        by_mass = [evaluate(agent, cart_pole(cart_mass=mass), episodes).mean_cost for mass in MASSES]
        left.plot(pushes, by_push, ".-", label=f"θ = {theta:g}")
        right.plot(MASSES, by_mass, ".-")
        plain, push, mass = costs[theta] = by_push[list(pushes).index(0)], max(by_push), max(by_mass)
        print(f"θ = {theta:g}: as modelled {plain:.2f}, at the worst push {push:.2f}, at the worst mass {mass:.2f}")
    left.set(xlabel="steady push on the pole (rad/s²)", ylabel="mean cost")
    right.set(xlabel="the cart's true mass (kg; the model says 1)")
    left.legend()
    out.mkdir(exist_ok=True)
    figure.savefig(out / "robustness.png", dpi=90)
    return costs


if __name__ == "__main__":
    main()
