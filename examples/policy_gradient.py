"""An analytic policy gradient: the mean cost, differentiated through the environment."""

import torch
from torch import nn

from fbsde_gym import rollout

TASK = "FBSDEPendulum-v0"


def main(iterations=300):
    torch.manual_seed(0)
    policy = nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    optimiser = torch.optim.Adam(policy.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
    for iteration in range(iterations):
        optimiser.zero_grad()
        rollout(TASK, policy, episodes=64, seed=iteration).costs.mean().backward()
        nn.utils.clip_grad_norm_(policy.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return rollout(TASK, policy, episodes=4096, seed=iterations).costs.mean().item()


if __name__ == "__main__":
    print(f"Mean cost {main():.2f}, where the optimum is 10.70")
