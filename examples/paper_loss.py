"""The paper's loss, E (g(x[N]) − y[N])², where y[N] = y₀ − Σ c Δt + Σ zᵀΔw. y₀ learns the value."""

import torch
from torch import nn

from fbsde_gym import SDEEnv, rollout

torch.manual_seed(0)
problem, y0, zs, iterations = SDEEnv("FBSDEPendulum-v0").problem, nn.Parameter(torch.tensor(10.0)), [], 500
network = nn.Sequential(nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, problem.noise_dim))


def policy(observation):
    zs.append(network(observation))
    return problem.optimal_control(observation[:, :2], zs[-1])  # u = −R⁻¹Γᵀz


optimiser = torch.optim.Adam([y0, *network.parameters()], 0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, iterations)
for iteration in range(iterations):
    zs.clear()
    optimiser.zero_grad()
    paths = rollout(problem, policy, episodes=64, seed=iteration)
    (paths.costs - (torch.stack(zs, 1) * paths.dw).sum((1, 2)) - y0).square().mean().backward()
    nn.utils.clip_grad_norm_([y0, *network.parameters()], 1.0)
    optimiser.step()
    schedule.step()
print(f"y₀ is {y0.item():.2f}, and the cost {rollout(problem, policy, 4096, iterations).costs.mean():.2f}")
