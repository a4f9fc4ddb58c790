"""The search's optimiser, its inputs for the time, and its criteria as sums over steps."""

import math

import numpy as np
import pytest
import torch
from models import least_slider_cost, linear_quadratic, slider

from fbsde_gym import FBSDEAgent, Problem, evaluate
from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines import bases_of
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.signals import time_signals
from fbsde_gym.solver.initialisers.actor_critic.soap import Soap
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.recipe import RECIPE, SEARCH
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy

SHAPE = Architecture("mlp", (19, 7), 2, 3, 25, False)


def engines():
    fbsde = FBSDE(linear_quadratic())
    return CompiledEngine(fbsde, SHAPE, 1), TorchEngine(fbsde, SHAPE)


@pytest.mark.parametrize("which", [0, 1], ids=["compiled", "torch"])
def test_a_step_in_bases_is_adams_on_the_rotated_gradient(which):
    rng, engine, blocks = np.random.default_rng(0), engines()[which], bases_of(SHAPE)
    bases = blocks.split(numbers := np.zeros(blocks.size, np.float32))
    for i, (rows, columns) in enumerate(SHAPE.layer_shapes):
        left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (rows, columns))
        bases[f"left{i}"][:], bases[f"right{i}"][:], bases[f"inverse{i}"][:] = left, right, right.T
    weights, gradient, mean, root = rng.normal(size=(4, SHAPE.size)).astype(np.float32)
    moved, moments = weights.copy(), np.stack([mean, root**2])
    engine.in_bases(SHAPE, numbers)(moved, moments, gradient, 0.5, 0.1)
    for i, layers in enumerate(zip(*map(SHAPE.layers, (moved - weights, gradient, mean, root)), strict=True)):
        (change, g, m, r), left, right = (layer[0] for layer in layers), bases[f"left{i}"], bases[f"right{i}"]
        g = 0.5 * left.T @ g @ right
        step = -0.1 * (0.9 * m + g) / np.sqrt(0.99 * r**2 + g**2)
        np.testing.assert_allclose(change, left @ step @ right.T, atol=1e-4)


def test_soap_beats_adam_on_a_quadratic_that_is_ill_conditioned_across_the_axes():
    engine, rng, left = engines()[0], np.random.default_rng(0), []
    turn = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    curvature, best = turn * np.logspace(-5, 0, 20) @ turn.T, rng.normal(size=(20, 7))
    for optimiser in (Soap(engine, SHAPE), Adam(engine, SHAPE.size, 5.0)):
        weights, gradient = np.zeros((2, SHAPE.size), np.float32)
        (layer,), (slope,) = SHAPE.layers(weights)[1], SHAPE.layers(gradient)[1]
        for rate in np.linspace(0.05, 0, 300):
            slope[:] = curvature @ (layer - best)
            optimiser.step(weights, gradient, rate)
        left.append(np.sum((layer - best) * (curvature @ (layer - best))))
    assert left[0] < left[1] / 10


def trader(price):
    task = {"control_dim": 1, "u_bounds": (-1, 1), "x0": [0], "horizon": 60, "dt": 1}
    return Problem.general(drift=0, diffusion=0.1, cost=lambda x, u, t: price(t) * (1 + u[..., 0]), g=0, **task)


def test_time_signals_span_what_changes_in_the_model_and_what_is_to_come():
    signals, t = time_signals(trader(lambda t: 1e6 * math.sin(0.9 * t))), np.arange(60)
    assert signals.std(axis=0) == pytest.approx(1)
    for wave in (np.sin(0.9 * t), np.cos(0.9 * t)):
        inputs = np.column_stack([signals, np.ones(60)])[:50]
        assert inputs @ np.linalg.lstsq(inputs, wave[:50])[0] == pytest.approx(wave[:50], abs=1e-3)
    assert time_signals(trader(lambda t: 2.0)) is time_signals(trader(lambda t: 2.0 + 0 * t)) is None


def totals(fbsde, **parameters):
    """Of random weights on fixed noise, with the states."""
    problem, rng = fbsde.problem, np.random.default_rng(0)
    shape = Architecture("mlp", (4,), fbsde.inputs(fbsde.blank).size, 1, problem.steps, False)
    policy = initial_policy(problem, "z", shape, rng)
    policy.weights[:] += rng.normal(0, 0.5, shape.size)
    engine = TorchEngine(fbsde, shape, dtype=torch.float64)
    found = engine.forward(policy, *Sampler(fbsde, rng).draw(64)[:2], RolloutParameters(**parameters))
    return found, fbsde.rows(engine.paths()[0], "x")[..., 0]


def test_the_penalty_adds_up_each_steps_violation_and_is_off_by_default():
    problem = slider(Sigma=1, constraint=lambda x: x - 0.3)
    plain, x = totals(FBSDE(problem))
    np.testing.assert_allclose(totals(Windowed(problem))[0], plain)
    violations = np.maximum(x - 0.3 + SEARCH.constraint_margin, 0).sum(axis=0)
    assert (violations > 0).mean() > 0.2
    np.testing.assert_allclose(totals(Windowed(problem), penalty=7.0)[0].J, plain.J + 7 * violations)


def test_the_steps_shortfalls_add_up_to_the_episodes():
    problem = slider(Sigma=1, g=lambda x: x[..., 0] ** 2)
    plain = FBSDEAgent(problem, cvar=0.2).settings.fbsde(problem, "z")
    J, windowed = totals(plain)[0].J, Windowed(problem, through=plain.through, tail=0.2)
    np.testing.assert_allclose(totals(windowed)[0].J, J)
    shaped, share = totals(windowed, tail_share=1.0, threshold=np.median(J))[0].J, RECIPE.least_mean_share
    np.testing.assert_allclose(shaped, share * J + (1 - share) * np.maximum(J - np.median(J), 0) / 0.2)


@pytest.mark.slow
def test_the_search_keeps_a_constraint(monkeypatch):
    monkeypatch.setitem(vars(SEARCH), "iterations", 400)
    problem = slider(Sigma=0.01, constraint=lambda x: x - 1)
    agent = FBSDEAgent(problem, init="actor_critic").learn(1)
    result = evaluate(agent, problem, 4096)
    assert result.violation_rate < 0.015
    assert result.mean_cost == pytest.approx(least_slider_cost(lambda path: 1 - path), rel=0.03)


@pytest.mark.slow
def test_the_search_trades_the_mean_for_the_tail(monkeypatch):
    monkeypatch.setitem(vars(SEARCH), "iterations", 600)
    problem, tails = slider(goal=0.0, Sigma=1, R=2, q=0, g=lambda x: 3 * x[..., 0] ** 2), []
    for settings in ({"init": "actor_critic", "cvar": 0.05}, {"cvar": 0.05}, {}):
        agent = FBSDEAgent(problem, **settings).learn(1 if "init" in settings else 1500)
        tails.append(evaluate(agent, problem, 65_536).tail_cost)
    searched, descended, of_the_mean = tails
    assert searched < descended + 0.3 * (of_the_mean - descended)
    assert descended < 0.95 * of_the_mean
