"""How the files here were made: run this in its own folder, under commit aa8349e."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from fbsde_gym import FBSDEAgent, SB3Agent, SDEVectorEnv, evaluate, run_benchmark
from fbsde_gym.solver.recipe import SEARCH

sys.path.insert(0, str(Path(__file__).parents[3]))
from exported import Compiled, InONNX, actions_along
from models import STORED_BY_0_3

warnings.simplefilter("ignore")
vars(SEARCH)["iterations"] = 100
Path("task.toml").write_text(
    'system = "CartPole"\nconstrained = true\nhorizon = 0.2\nintegrator = "rk4"\nobserve = [0, 1]\n'
    "sensor_noise = 0.002\ndelay = 1\n\n[vary]\ncart_mass = [0.85, 1.15]\n"
)
record, scratch = {}, Path(tempfile.mkdtemp())
for name, (build, settings) in STORED_BY_0_3.items():
    agent = FBSDEAgent(build(), hidden=4, **settings).learn()
    agent.save(f"{name}.safetensors")
    result, env = evaluate(agent, agent.problem, 3), SDEVectorEnv(agent.problem, 3)
    seen, state = [env.reset(seed=0)[0]], None
    for _ in range(agent.problem.steps - 1):
        actions, state = agent.predict(seen[-1], state)
        seen.append(env.step(actions)[0])
    agent.export_c(scratch / f"{name}.c")
    agent.export_onnx(scratch / f"{name}.onnx")
    found = {"controls": result.controls, "costs": result.costs, "value": agent.value, "observations": np.array(seen)}
    found |= {"iterations": agent.iterations, "predict": actions_along(agent, seen)}
    found |= {"c": actions_along(Compiled(scratch / f"{name}.c"), seen)}
    found |= {"onnx": actions_along(InONNX(scratch / f"{name}.onnx"), seen)}
    record |= {f"{name}_{key}": value for key, value in found.items()}
agent = SB3Agent("task.toml", "ppo", batch_size=100, n_envs=4, net_arch=[8, 8]).learn(3000)
agent.save("ppo.safetensors")
result = evaluate(agent, agent.problem, 3)
np.savez_compressed("episodes.npz", **record, ppo_controls=result.controls, ppo_costs=result.costs)
run_benchmark(
    "task.toml", ["zero", "ilqr", "fbsde"], 2, out="benchmark", episodes=8, fbsde_settings={"hidden": 4}, workers=1
)
for picture in ("report.html", "cost_against_time.png", "cost_against_steps.png", "gaps.png", "jobs/.lock"):
    Path("benchmark", picture).unlink(missing_ok=True)
