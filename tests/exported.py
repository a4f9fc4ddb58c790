"""Exported files, called as agents. C is compiled strictly."""

import ctypes
import re
import shutil
import subprocess

import numpy as np

COMPILER = shutil.which("cc") or shutil.which("gcc")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


class Compiled:
    def __init__(self, path, optimisation="-O1"):
        library = path.with_suffix(".so")
        subprocess.run([COMPILER, *STRICT, optimisation, "-shared", "-fPIC", path, "-o", library, "-lm"], check=True)
        text = path.read_text("utf-8")
        self.sizes = {name: int(size) for name, size in re.findall(r"^#define \w+_([A-Z]+)_SIZE (\d+)", text, re.M)}
        self.library = ctypes.CDLL(str(library))
        self.act = getattr(self.library, re.search(r"^void (\w+_act)\(", text, re.M)[1])
        self.act.argtypes = [np.ctypeslib.ndpointer(np.float32)] * 3

    def predict(self, observations, state=None, **_):
        observations = np.array(observations, np.float32).reshape(-1, self.sizes["OBSERVATION"])
        actions = np.empty((len(observations), self.sizes["CONTROL"]), np.float32)
        state = np.zeros((len(observations), self.sizes["STATE"]), np.float32) if state is None else state
        for row in zip(observations, actions, state, strict=True):
            self.act(*row)
        return actions, state


class InONNX:
    def __init__(self, path):
        import onnxruntime

        self.session = onnxruntime.InferenceSession(str(path))
        self.memory = [given.shape[1] for given in self.session.get_inputs()[1:]]

    def predict(self, observations, state=None, **_):
        inputs = {"observation": np.atleast_2d(np.array(observations, np.float32))}
        for size in self.memory:
            inputs["state"] = np.zeros((len(inputs["observation"]), size), np.float32) if state is None else state
        actions, *state = self.session.run(None, inputs)
        return actions, state[0] if state else None


def actions_along(agent, observations):
    state, actions = None, []
    for observation in observations:
        action, state = agent.predict(observation, state)
        actions.append(action)
    return np.array(actions)
