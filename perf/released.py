"""Run code under the last release, taken from the repository's history, in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

COMMIT, ROOT = "aa8349e", Path(__file__).parent.parent


@cache
def _checkout():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", COMMIT, "fbsde_gym", "envs", "agents", "examples"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def run(code, released):
    """What `code` prints last, as JSON. It can import `perf`, the examples and the gallery."""
    root = Path(_checkout().name) if released else ROOT
    paths = [root, ROOT / "perf", root / "examples", root / "examples/gallery"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    output = subprocess.check_output([sys.executable, "-P", "-c", code], env=environment, text=True)
    return json.loads(output.splitlines()[-1])
