"""The time of one action in C, beside predict, onnxruntime, PPO and MPC, and the size of the C code. Needs gcc."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
from stable_baselines3 import PPO
from timing import print_header, print_row, seconds_per_call

from fbsde_gym import FBSDEAgent, MPCAgent, SDEEnv
from fbsde_gym.envs.registration import ALL_TASKS

STEPS = 75
TIMER = """
#include <stdio.h>
#include <time.h>
#define PILOT_DECLARATIONS_ONLY
#include "pilot.c"
#include "episode.h"

int main(void)
{
    float u[PILOT_CONTROL_SIZE];
    long calls = 0;
    while (clock() < CLOCKS_PER_SEC / 2)
        for (int episode = 0; episode < 100; episode++) {
            float state[PILOT_STATE_SIZE] = {0};
            for (int k = 0; k < STEPS; k++, calls++) pilot_act(observations[k], u, state);
        }
    printf("%g", (double)clock() / CLOCKS_PER_SEC / calls);
}
"""


def record_episode(agent, folder):
    """Writes the controller, and the first observations and actions of one of its episodes, as C."""
    env, state, rows = SDEEnv(agent.problem), None, []
    observation = env.reset(seed=0)[0]
    for _ in range(STEPS):
        action, state = agent.predict(observation, state)
        rows.append((observation, action))
        observation = env.step(action)[0]
    tables = dict(zip(("observations", "actions"), map(np.array, zip(*rows, strict=True)), strict=True))
    lines = [f"const float {name}[][{a.shape[1]}] = {a.tolist()};" for name, a in tables.items()]
    braced = [line.split("=")[0] + "=" + line.split("=")[1].replace("[", "{").replace("]", "}") for line in lines]
    (folder / "episode.h").write_text("\n".join([f"#define STEPS {STEPS}", *braced]))
    with warnings.catch_warnings(action="ignore"):  # that Euler's steps are too coarse
        agent.export_c(folder / "pilot.c")
    return tables["observations"]


def flash_and_static_ram(tool, file):
    text, data, bss = map(int, subprocess.check_output([tool, file], text=True).splitlines()[1].split()[:3])
    return text + data, data + bss


def in_c(folder):
    """Seconds for an action, and bytes of code and tables."""
    (folder / "timer.c").write_text(TIMER)
    for command in ("gcc -std=c99 -O2 -c pilot.c", "gcc -O2 timer.c pilot.o -o timer -lm"):
        subprocess.run(command.split(), cwd=folder, check=True)
    return float(subprocess.check_output([folder / "timer"])), flash_and_static_ram("size", folder / "pilot.o")[0]


def in_onnx(agent, folder):
    with warnings.catch_warnings(action="ignore"):
        agent.export_onnx(folder / "pilot.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "pilot.onnx", options)
    blank = {each.name: np.zeros((1, each.shape[1]), np.float32) for each in session.get_inputs()[1:]}

    def predict(observation, state):
        action, *kept = session.run(None, {"observation": observation[None], **(state or blank)})
        return action, dict(zip(blank, kept, strict=True))

    return predict


def along(predict, observations):
    def run():
        state = None
        for observation in observations:
            state = predict(observation, state)[1]

    return run


if __name__ == "__main__":
    print_header("shipped agent", "C", "its size", "`predict`", "onnxruntime", "PPO's `predict`", "MPC")
    for task in ALL_TASKS:
        with tempfile.TemporaryDirectory() as name:
            folder, agent = Path(name), FBSDEAgent.pretrained(task)
            observations = record_episode(agent, folder)
            seconds, size = in_c(folder)
            rivals = [agent.predict, in_onnx(agent, folder), PPO("MlpPolicy", SDEEnv(task)).predict]
            episodes = [along(each, observations) for each in (*rivals, MPCAgent(task).learn().predict)]
            others = [f"{1e6 * each / STEPS:,.0f} µs" for each in seconds_per_call(*episodes, budget=0.3, rounds=3)]
            print_row(task[5:-3], f"{1e6 * seconds:.2f} µs", f"{size / 1000:.0f} kB", *others)
