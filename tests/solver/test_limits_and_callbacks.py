"""`learn` under a time limit, and with a callback. A clock of the tests' own stands in for time."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from models import slider

from fbsde_gym import FBSDEAgent, SDEEnv
from fbsde_gym.checks import InputError
from fbsde_gym.solver.timer import Timer
from fbsde_gym.solver.train import Trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PENDULUM = "FBSDEPendulumConstrained-v0"


@pytest.fixture
def clock(monkeypatch):
    """Each iteration takes a millisecond, and nothing else takes any time."""
    clock, count = SimpleNamespace(now=0.0), Trainer.count

    def counted(*arguments, **keywords):
        clock.now += 1e-3
        count(*arguments, **keywords)

    monkeypatch.setattr(Trainer, "count", counted)
    for module in ("timer", "train", "closed_loop", "diagnosis.verdict"):
        monkeypatch.setattr(f"fbsde_gym.solver.{module}.time", SimpleNamespace(perf_counter=lambda: clock.now + 1e-9))
    return clock


def test_a_paced_run_ends_its_schedule_within_its_share_of_the_time(clock):
    timer, shares = Timer(10), []
    with timer.share(0.4):
        for _, share in timer.paced(1000, "all of it"):
            clock.now += 0.5
            shares.append(share)
    assert shares == pytest.approx(np.arange(8) / 8)
    assert (timer.left, timer.left_out) == (pytest.approx(6), ["all of it"])
    assert [share for _, share in Timer().paced(4, "")] == [0, 0.25, 0.5, 0.75]


@pytest.mark.slow
def test_a_time_limit_is_planned_for_and_a_later_call_makes_up_for_it(clock):
    def cold():
        return FBSDEAgent(PENDULUM, warm_start=False, init="random")

    agent = cold().learn(seconds=0.5)
    assert clock.now < 0.5
    assert agent.diagnosis.left_out == ["training until it converges"]
    assert "Left out" in str(agent.diagnosis)
    cut_off = cold().learn(callback=lambda progress: progress.iterations < agent.iterations)
    assert agent.value < 0.97 * cut_off.value
    assert agent.learn().value == pytest.approx(12.139, rel=0.005)
    assert agent.diagnosis.left_out == []


def test_a_limit_that_is_not_reached_leaves_nothing_out(clock):
    assert FBSDEAgent(PENDULUM).learn(seconds=100).value == FBSDEAgent(PENDULUM).learn().value


def test_a_search_that_there_is_no_time_for_is_named_and_stays_due(clock, tmp_path):
    agent = FBSDEAgent(env := SDEEnv(PENDULUM, noise_scale=4)).learn(seconds=0.8)
    assert any("search" in each for each in agent.diagnosis.left_out)
    assert agent.diagnosis.only_local
    agent.save(tmp_path / "agent")
    assert FBSDEAgent.load(tmp_path / "agent", env).diagnosis.left_out == agent.diagnosis.left_out


@pytest.mark.parametrize(
    "changes", [{}, {"horizon": math.inf, "discount": 1.0}, {"sensor_noise": 0.1}], ids=["plain", "endless", "sensors"]
)
def test_with_no_time_at_all_there_is_still_a_plan_and_its_cost(changes):
    agent = FBSDEAgent(slider(**changes)).learn(seconds=1e-9)
    assert agent.iterations == 0
    assert agent.diagnosis.costs["policy"] < 0.5 * agent.diagnosis.costs["zero control"]
    assert "a check on finer steps" in agent.diagnosis.left_out


@pytest.mark.parametrize(
    ("changes", "settings"),
    [({}, {"warm_start": False, "guesses": 1}), ({}, {"init": "actor_critic"}), ({"sensor_noise": 0.1}, {})],
)
def test_a_callback_sees_every_stage_and_changes_nothing(changes, settings):
    seen, problem = [], slider(**changes)
    watched = FBSDEAgent(problem, **settings).learn(callback=seen.append)
    assert watched.value == FBSDEAgent(problem, **settings).learn().value
    assert [each.iterations for each in seen] == [*range(25, watched.iterations + 1, 25)]
    assert (np.diff([each.seconds for each in seen]) > 0).all()
    assert len({each.cost for each in seen}) > len(seen) / 2
    assert seen[-1].cost == pytest.approx(watched.value, rel=0.05)


def test_a_callback_stops_training_with_a_diagnosis_and_an_error_in_it_loses_nothing():
    def failing(progress):
        return 1 / (100 - progress.iterations)

    stopped, failed = (FBSDEAgent(slider(), warm_start=False, init="random") for _ in range(2))
    stopped.learn(callback=lambda progress: np.less(progress.iterations, 100))
    with pytest.raises(ZeroDivisionError):
        failed.learn(callback=failing)
    assert stopped.iterations == failed.iterations == 100
    assert stopped.diagnosis.left_out == ["training until it converges"]
    assert failed.value == pytest.approx(stopped.value, rel=0.05)
    assert stopped.value < 0.9 * stopped.diagnosis.costs["zero control"]


@pytest.mark.parametrize("bad", [{"seconds": 0}, {"seconds": "soon"}, {"seconds": math.nan}, {"callback": 5}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        FBSDEAgent(slider()).learn(**bad)


def test_the_command_line_takes_a_limit(cli):
    code, printed = cli("train", PENDULUM, "--seconds", 1e-6)
    assert (code, "Left out" in printed) == (0, True)
