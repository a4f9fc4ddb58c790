"""Train the shipped FBSDE agents with the default settings: python agents/make_pretrained.py"""

from pathlib import Path

from fbsde_gym import FBSDEAgent, evaluate
from fbsde_gym.envs.registration import ALL_TASKS

for env_id in ALL_TASKS:
    agent = FBSDEAgent(env_id, seed=0).learn(progress=True)
    if agent.interrupted:
        break
    agent.save(Path(__file__).with_name(f"{env_id}.safetensors"))
    print(env_id, evaluate(agent, env_id, 4096))
