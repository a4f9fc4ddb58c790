"""The endless pendulum is shoved over twice in one episode, once each way, and swings up again."""

from pathlib import Path

import gymnasium as gym
import numpy as np

from fbsde_gym import FBSDEAgent, evaluate, write_video

TASK = "FBSDEPendulumEndless-v0"
SHOVES = {100: -9.0, 230: 7.0}  # in rad/s, by step


class Shoved(gym.Wrapper):
    def step(self, action):
        plant = self.unwrapped
        plant.state = plant.state + np.array([0, SHOVES.get(len(plant.trajectory().controls), 0)])
        return super().step(action)


def main(out=Path("out")):
    result = evaluate(FBSDEAgent.pretrained(TASK), Shoved(gym.make(TASK, cutoff=7.6)), episodes=1)
    result.jumped[0, list(SHOVES)] = True  # so that they are drawn
    write_video(out / "shove.gif", {"Shoved at 2 s and at 4.6 s": result}, fps=25, scale=0.7)
    return result


if __name__ == "__main__":
    print(main())
