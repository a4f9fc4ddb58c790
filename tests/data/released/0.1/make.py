"""How the files here were made: run this in its own folder, under commit bd05059."""

import sys
from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, SB3Agent, SDEEnv, evaluate, run_benchmark

sys.path.insert(0, str(Path(__file__).parents[3]))
from models import awkward, linear_quadratic

Path("task.toml").write_text(
    'system = "cartpole"\nconstrained = true\nhorizon = 0.2\npole_mass = 0.3\nnoise_scale = 2\n'
)
small = {"n_envs": 4, "net_arch": [8, 8]}
record = {}
for name, problem in {"built_in": SDEEnv("task.toml").problem, "own": linear_quadratic(), "awkward": awkward()}.items():
    agents = {
        "fc": FBSDEAgent(problem, hidden=4).learn(200),
        "lstm": FBSDEAgent(problem, hidden=4, network="lstm", objective="paper").learn(200),
        "mlp": FBSDEAgent(problem, hidden=4, network="mlp").learn(200),
        "ppo": SB3Agent(problem, "ppo", batch_size=100, **small).learn(3000),
        "sac": SB3Agent(problem, "sac", learning_starts=100, **small).learn(1000),
    }
    for kind, agent in agents.items():
        agent.save(f"{name}_{kind}.safetensors")
        result = evaluate(agent, problem, 3)
        record |= {f"{name}_{kind}_controls": result.controls, f"{name}_{kind}_costs": result.costs}
    record[f"{name}_action_box"] = SDEEnv(problem).action_space.high
np.savez_compressed("episodes.npz", **record)
run_benchmark("task.toml", ["zero", "ilqr", "fbsde"], 2, out="benchmark", episodes=8)
for picture in ("report.html", "cost_against_time.png", "cost_against_steps.png", "jobs/.lock"):
    Path("benchmark", picture).unlink(missing_ok=True)
