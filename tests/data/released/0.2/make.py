"""How the files here were made: run this in its own folder, under commit 12944f3."""

import sys
import warnings
from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, SB3Agent, evaluate, run_benchmark

sys.path.insert(0, str(Path(__file__).parents[3]))
from models import STORED_BY_0_2, linear_quadratic

warnings.simplefilter("ignore")
Path("task.toml").write_text(
    'system = "Pendulum"\nconstrained = true\nhorizon = 0.2\nmass = 0.3\nstart_spread = [0.1, 0.5]\n\n'
    "[jumps]\nrate = 4\nmean = [0, -1]\nstd = [0, 0.5]\n"
)
agents = {
    name: FBSDEAgent(build(), hidden=4, **settings).learn(300) for name, (build, settings) in STORED_BY_0_2.items()
}
agents["ppo"] = SB3Agent("task.toml", "ppo", batch_size=100, n_envs=4, net_arch=[8, 8]).learn(3000)
agents["sac"] = SB3Agent("task.toml", "sac", learning_starts=100, n_envs=4, net_arch=[8, 8]).learn(1000)
agents["untrained"] = FBSDEAgent(linear_quadratic(), hidden=4)
record = {}
for name, agent in agents.items():
    agent.save(f"{name}.safetensors")
    result = evaluate(agent, agent.problem, 3)
    record |= {f"{name}_controls": result.controls, f"{name}_costs": result.costs}
    record[f"{name}_value"] = getattr(agent, "value", np.nan)
np.savez_compressed("episodes.npz", **record)
run_benchmark(
    "task.toml", ["zero", "ilqr", "fbsde"], 2, out="benchmark", episodes=8, fbsde_settings={"hidden": 4}, workers=1
)
for picture in ("report.html", "cost_against_time.png", "cost_against_steps.png", "gaps.png", "jobs/.lock"):
    Path("benchmark", picture).unlink(missing_ok=True)
