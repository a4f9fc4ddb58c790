import pickle

import pytest

from fbsde_gym.envs.sources import as_problem

TEXT = '# lourd, été\nsystem = "pendulum"\nconstrained = true\nmass = 3.0\nsigma = [2.0]\n'


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace(".0", "").encode(),
        TEXT.replace("[2.0]", "2").encode(),
    ],
    ids=range(9),
)
def test_toml_as_people_save_it(tmp_path, content):
    path = tmp_path / "mes tâches" / "pendule lourd é.toml"
    path.parent.mkdir()
    path.write_bytes(content)
    problem = pickle.loads(pickle.dumps(as_problem(path)))  # as it reaches a benchmark's worker
    assert problem.name == "pendule lourd é"
    assert problem.G([0, 0]).tolist() == [[0], [1 / 0.75]]
    assert problem.Sigma([0, 0]).tolist() == [[0], [2]]
    assert problem.u_max.tolist() == [10]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("mass", "mas"), "'mas'. Did you mean 'mass'"),
        (TEXT.replace("3.0", "3,5"), "line 4.*mass = 3,5.*with a point"),
        (TEXT.replace("3.0", '"3,5"'), "mass must be a number"),
        (TEXT.replace("2.0", "2,5"), r"sigma must have shape \(1,\)"),
        (TEXT.replace("true", '"no"'), "constrained must be true or false"),
        (TEXT.replace("system", "sytem"), '"system" is missing'),
        (TEXT.replace('"pendulum"', '"pendulm"'), "Did you mean 'pendulum'"),
        (TEXT + "#" * 2**20, "over the limit"),
    ],
    ids=range(8),
)
def test_a_mistake_names_the_file_and_the_place(tmp_path, text, message):
    (tmp_path / "task.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"task.toml.*{message}"):
        as_problem(tmp_path / "task.toml")
