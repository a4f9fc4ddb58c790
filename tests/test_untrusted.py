"""Damaged and forged files: each loads as it was saved, or gets an InputError."""

import copy
import io
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
from models import RELEASED, slider

from fbsde_gym import FBSDEAgent, Problem, SB3Agent, SDEEnv, evaluate
from fbsde_gym.agents import storage
from fbsde_gym.benchmark import store
from fbsde_gym.benchmark.run import open_benchmark
from fbsde_gym.checks import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
ODD_VALUES = [
    None,
    True,
    -1,
    0,
    7,
    10**30,
    0.5,
    float("nan"),
    float("inf"),
    "",
    "x.py",
    [],
    [[]],
    [1, "a"],
    {},
    {"a": 1},
]


def forge(path, header, arrays):
    """As another program might write it, with a checksum to match."""
    text = json.dumps(header)
    path.write_bytes(safetensors.numpy.save(arrays, {"fbsde_gym": text, "sha256": storage._digest(text, arrays)}))


def damaged(data, rng, within):
    """One byte changed, a run of them lost, or the end cut off."""
    place, kind = rng.integers(within if rng.random() < 0.8 else len(data)), rng.integers(8)
    if kind < 2:
        return data[:place] + data[place + rng.integers(1, 9) :] * int(kind)
    new = rng.choice(list(b'0123456789FIU",:[]{}')) if kind < 5 else data[place] ^ (1 << rng.integers(8))
    return data[:place] + bytes([new]) + data[place + 1 :]


def altered(tree, rng):
    """A copy with one field removed, or replaced by an odd value."""
    node = tree = copy.deepcopy(tree)
    while True:
        key = [*(node if isinstance(node, dict) else range(len(node)))][rng.integers(len(node))]
        if not (isinstance(node[key], dict | list) and node[key]) or rng.random() < 0.15:
            break
        node = node[key]
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    return tree


def actions(agent):
    return agent.predict(np.append(agent.problem.x0 + 0.1, 0))[0].tolist()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    FBSDEAgent(SDEEnv("FBSDEPendulum-v0", horizon=0.1), hidden=2).learn(3).save(folder / "today")
    SB3Agent.load(RELEASED / "0.2/ppo.safetensors").save(folder / "ppo")
    return {
        "today": (FBSDEAgent, folder / "today"),
        "format 1": (FBSDEAgent, RELEASED / "0.1/built_in_lstm.safetensors"),
        "format 2": (FBSDEAgent, RELEASED / "0.2/jumps.safetensors"),
        "fitted": (FBSDEAgent, RELEASED / "0.2/fitted.safetensors"),
        "ppo": (SB3Agent, folder / "ppo"),
    }


KINDS = ["today", "format 1", "format 2", "fitted", "ppo"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_with_damaged_bytes_loads_as_saved_or_not_at_all(files, kind, tmp_path):
    (loader, source), rng, path, refused = files[kind], np.random.default_rng(0), tmp_path / "agent", 0
    data, expected = source.read_bytes(), actions(loader.load(source))
    dtypes = [
        data[:at] + b'"I' + data[at + 2 :] for at in range(len(data)) if data[at : at + 5] in (b'"F32"', b'"F64"')
    ]
    for content in [*dtypes, *(damaged(data, rng, 8 + int.from_bytes(data[:8], "little")) for _ in range(300))]:
        path.write_bytes(content)
        try:
            assert actions(loader.load(path)) == expected
        except InputError:
            refused += 1
    assert refused > 250


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_forged_header_gives_a_working_agent_or_an_input_error(files, kind, tmp_path):
    (loader, source), rng, path, refused = files[kind], np.random.default_rng(0), tmp_path / "agent", 0
    header, arrays = storage.read(source)
    expected = actions(loader.load(source))
    for _ in range(250):
        forge(path, altered(header, rng), arrays)
        try:
            agent = loader.load(path)
        except InputError:
            refused += 1
            continue
        assert kind == "ppo" or actions(agent) == expected  # a recipe's aids do change an RL agent's actions
        assert np.isfinite(actions(agent)).all()
        agent.save(path)
    assert refused > 125


@pytest.mark.slow
def test_a_forged_formula_gives_the_stored_costs_or_an_input_error(files, tmp_path):
    (header, arrays), rng, path = storage.read(files["fitted"][1]), np.random.default_rng(0), tmp_path / "agent"
    x, u, refused = np.array([[0.3], [1.2]]), np.array([[0.5], [-1.0]]), 0
    for _ in range(300):
        forge(
            path,
            header | {"fitted": header["fitted"] | {"functions": altered(header["fitted"]["functions"], rng)}},
            arrays,
        )
        try:
            problem = FBSDEAgent.load(path).problem
        except InputError:
            refused += 1
        else:
            np.testing.assert_allclose(problem.cost(x, u, 0.3), 1.3 * x[:, 0] ** 2 + u[:, 0] ** 2)
    assert refused > 250


@pytest.mark.parametrize("kind", KINDS)
def test_every_array_of_another_dtype_or_shape_is_refused(files, kind, tmp_path):
    (loader, source), path = files[kind], tmp_path / "agent"
    header, arrays = storage.read(source)
    for name, array in arrays.items():
        others = [array.astype(np.float16), array[None], np.append(array, 1.0).astype(array.dtype)]
        for other in others + [np.full_like(array, np.nan)] * bool(array.size):
            forge(path, header, arrays | {name: other})
            with pytest.raises(InputError):
                loader.load(path)


@pytest.mark.parametrize("field", ["system", "init"])
def test_loading_runs_no_python_file(files, field, tmp_path):
    (tmp_path / "script.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (header, arrays), script = storage.read(files["today"][1]), str(tmp_path / "script.py")
    for name in (script, f"{script}:problem"):
        change = {"system": name} if field == "system" else {"settings": header["settings"] | {"init": name}}
        forge(tmp_path / "agent", header | change, arrays)
        with pytest.raises(InputError, match="damaged"):
            FBSDEAgent.load(tmp_path / "agent")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_a_damaged_benchmark_job_is_read_as_saved_or_not_at_all(release, tmp_path):
    source, rng = min((RELEASED / release / "benchmark/jobs").glob("*.npz")), np.random.default_rng(0)
    (tmp_path / "jobs").mkdir()
    path, data, arrays, refused = shutil.copy(source, tmp_path / "jobs"), source.read_bytes(), dict(np.load(source)), 0

    def read(content):
        with open(path, "wb") as file:
            file.write(content)
        ((_, header, outcome),) = store.read(tmp_path)
        return json.dumps(header), [np.asarray(getattr(outcome, name)).tolist() for name in store._ARRAYS]

    expected = read(data)
    for _ in range(400):
        try:
            assert read(damaged(data, rng, len(data))) == expected
        except InputError:
            refused += 1
    assert refused > 250

    header = json.loads(str(arrays["header"]))
    forgeries = [{"header": json.dumps(altered(header, rng))} for _ in range(200)]
    forgeries += [{name: change} for name in ("costs", "states") for change in (arrays[name][1:], arrays[name] > 0)]
    for change in forgeries:
        np.savez(content := io.BytesIO(), **arrays | change)
        try:
            assert read(content.getvalue())[1] == expected[1]
        except InputError:
            refused += 1
    assert refused > 400


def test_a_report_names_a_damaged_job_and_leaves_none_out(tmp_path):
    folder = shutil.copytree(RELEASED / "0.2/benchmark", tmp_path / "old")
    (job := min(folder.glob("jobs/*.npz"))).write_bytes(job.read_bytes()[:-9])
    with pytest.raises(InputError, match=f"{job.name} is truncated.*Run the same benchmark again"):
        open_benchmark(folder)


@pytest.fixture(scope="module")
def fit():
    x, u, noise = np.random.default_rng(0).uniform(-2, 2, (3, 400, 1))
    known = {
        "cost": lambda x, u, t: (1 + t) * x[..., 0] ** 2 + u[..., 0] ** 2,
        "g": 0,
        "x0": [1],
        "horizon": 1,
        "dt": 0.1,
    }
    return lambda gain: Problem.from_data(x, u, x + gain * u + 0.01 * noise, **known, success=lambda x: x[..., 0] < 0.9)


def test_a_fitted_checkpoint_keeps_its_success_its_noise_and_costs_at_any_times(fit, tmp_path):
    noisier, x, times = SDEEnv(fit(0.1), noise_scale=2).problem, np.ones((2, 1)), np.array([0.2, 0.9])
    FBSDEAgent(noisier).learn(1).save(tmp_path / "agent")
    for agent in (FBSDEAgent.load(tmp_path / "agent"), FBSDEAgent.load(tmp_path / "agent", noisier)):
        np.testing.assert_allclose(agent.problem.diffusion(x, x), noisier.diffusion(x, x))
        np.testing.assert_allclose(agent.problem.cost(x, x, times), 2 + times)
        assert evaluate(agent, agent.problem, 4).success_rate == 1


@pytest.mark.usefixtures("brief_fit")
def test_loading_with_another_fit_says_which_model_the_agent_has(fit, tmp_path):
    FBSDEAgent(fit(0.1)).save(tmp_path / "agent")
    with pytest.warns(UserWarning, match="trained on another fit"):
        FBSDEAgent.load(tmp_path / "agent", fit(0.2))


def test_a_task_is_recognised_under_another_random_stream_and_another_start_is_not(tmp_path):
    def starting(shift, skip):
        return slider(start=lambda rng, count: shift + rng.normal(size=(count + skip, 1))[skip:] * (-1) ** skip)

    FBSDEAgent(starting(0, 0)).save(tmp_path / "agent")
    assert FBSDEAgent.load(tmp_path / "agent", starting(0, 5001)).iterations == 0
    with pytest.raises(InputError, match="differs in start"):
        FBSDEAgent.load(tmp_path / "agent", starting(0.3, 0))
