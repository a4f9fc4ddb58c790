"""An export is the controller that `predict` is, or says that it is not."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
import torch
from exported import COMPILER, Compiled, InONNX
from models import slider

from fbsde_gym import FBSDEAgent, namespace
from fbsde_gym.agents.export import c_syntax, onnx_graph

needs_c = pytest.mark.skipif(COMPILER is None, reason="needs a C compiler")
FORMATS = [pytest.param("c", marks=needs_c), "onnx"]


def exported(agent, kind, folder):
    getattr(agent, f"export_{kind}")(path := folder / f"pilot.{kind}")
    return (Compiled if kind == "c" else InONNX)(path)


def trained(**changes):
    with warnings.catch_warnings(action="ignore"):
        return FBSDEAgent(slider(integrator="rk4", **changes), hidden=4).learn(1)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(
    ("changes", "x"),
    [
        ({"G": lambda x, t: (2 + x / (abs(x) + 3e-10))[..., None]}, [0, 2e-10, -1e-9]),
        ({"G": lambda x, t: (1 + 3e11 * namespace(x).log1p(1e-12 * x * x))[..., None]}, [0, 1.5]),
        ({"G": lambda x, t: (1 + 0.1 * ((x // 0.2) % 3))[..., None]}, [1, 2, -1, 0.3]),
    ],
    ids=["a small constant", "log1p", "floor division"],
)
def test_delicate_arithmetic_survives(changes, x, kind, tmp_path):
    agent, seen = trained(**changes), np.column_stack([x, np.zeros(len(x))]).astype(np.float32)
    np.testing.assert_allclose(exported(agent, kind, tmp_path).predict(seen)[0], agent.predict(seen)[0], rtol=1e-4)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_printer_that_goes_wrong_is_caught(kind, tmp_path, monkeypatch):
    agent = trained(G=lambda x, t: (2 + namespace(x).sin(x))[..., None])
    with warnings.catch_warnings(action="error"):
        exported(agent, kind, tmp_path)
    monkeypatch.setitem(c_syntax._FORMS, "sin", "cosf({})")
    monkeypatch.setitem(onnx_graph._NAMES, "sin", "Cos")
    with pytest.warns(UserWarning, match="differs from predict"):
        exported(agent, kind, tmp_path)


def test_without_a_compiler_the_formulas_are_checked_and_that_is_said(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with warnings.catch_warnings(action="error"):
        trained(sensor_noise=0.01, delay=1).export_c(tmp_path / "pilot.c")
    assert "was not run, as there is no C compiler" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="differs from predict"):
        trained(goal=4e7 + 40, x0=[4e7 + 1.5], Sigma=5, delay=2).export_c(tmp_path / "pilot.c")


@pytest.mark.slow
def test_a_law_that_only_torch_can_run_is_still_exported_as_onnx(tmp_path, few_paths):
    agent, seen = trained(G=lambda x, t: (2 + torch.erf(x))[..., None]), np.array([[0.3, 0], [-1, 0.5]], np.float32)
    np.testing.assert_allclose(exported(agent, "onnx", tmp_path).predict(seen)[0], agent.predict(seen)[0], rtol=1e-4)


@pytest.mark.parametrize("kind", FORMATS)
def test_an_untrained_agent_is_warned_of(kind, tmp_path):
    with pytest.warns(UserWarning, match="untrained"):
        exported(FBSDEAgent(slider()), kind, tmp_path)


@needs_c
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_c_refuses_arithmetic_that_drops_its_tests_for_nan(flag, tmp_path):
    trained().export_c(tmp_path / "pilot.c")
    done = subprocess.run([COMPILER, flag, "-c", "pilot.c"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "-fno-fast-math" in done.stderr) == (1, True)
    subprocess.run([COMPILER, flag, "-fno-fast-math", "-c", "pilot.c"], cwd=tmp_path, check=True)


@needs_c
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_cpp_calls_files_that_were_compiled_as_c_or_are_included_twice(tmp_path):
    agent = trained()
    for name in ("pilot.c", "spare.h", "ventil-β.c", "弁.c", "泵.c"):
        agent.export_c(tmp_path / name)
    subprocess.run([COMPILER, "-c", "pilot.c", "ventil-β.c", "弁.c", "泵.c"], cwd=tmp_path, check=True)
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#define PILOT_DECLARATIONS_ONLY\n#include "pilot.c"\n#include "spare.h"\n'
        '#include "spare.h"\nint main() { float seen[2] = {1, 0}, u[2];\n'
        'pilot_act(seen, u, nullptr); spare_act(seen, u + 1, nullptr); std::printf("%f %f", u[0], u[1]); }\n'
    )
    subprocess.run(["c++", "main.cpp", *tmp_path.glob("*.o"), "-o", "main"], cwd=tmp_path, check=True)
    found = [*map(float, subprocess.check_output([tmp_path / "main"]).split())]
    assert found == pytest.approx([agent.predict([1, 0])[0].item()] * 2, rel=1e-4)
