"""The quadcopter follows a figure of eight. The cost depends on the time."""

from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, SDEEnv, evaluate, write_video

LAP = 6.0  # seconds
HOVER = SDEEnv("FBSDEQuadcopterConstrained-v0", horizon=LAP, dt=0.025, target=[0, 0, 0.6] + [0] * 9).problem
WEIGHTS = np.array([40] * 3 + [0.5] * 3 + [0] * 3 + [0.02] * 3)


def wanted(t):
    phase = 2 * np.pi * t / LAP
    return HOVER.target + np.pad([0.7 * np.sin(phase), 0.45 * np.sin(2 * phase)], (0, 10))


problem = HOVER.replace(
    q=lambda x, t: (x - wanted(t)) ** 2 @ WEIGHTS, g=0, x0=wanted(0), success=None, name="figure of eight"
)


def main(iterations=None, out=Path("out")):
    result = evaluate(FBSDEAgent(problem).learn(iterations, progress=True), problem, 512)
    misses = np.linalg.norm(result.states[:, :-1, :3] - np.array([wanted(t)[:3] for t in problem.times]), axis=-1)
    print(f"{result}; the craft is {100 * misses.mean():.1f} cm from its mark on average")
    write_video(out / "figure_of_eight.gif", {problem.name: result}, fps=14, scale=0.75)
    return misses.mean()


if __name__ == "__main__":
    main()
