"""An iteration of a 64 × 64 torch MLP through `rollout`, beside a loop over `problem.step`, on one core."""

import torch
from timing import print_header, print_row, seconds_per_call
from torch import nn

from fbsde_gym import SDEEnv, rollout

BATCH = 128


def iterations(problem):
    sizes = problem.state_dim + 1, problem.control_dim
    policy = nn.Sequential(nn.Linear(sizes[0], 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, sizes[1]))

    def through_rollout():
        rollout(problem, policy, BATCH).costs.mean().backward()

    def over_steps():
        x, J = torch.tensor(problem.x0, dtype=torch.float32).expand(BATCH, -1), 0
        for t in problem.times.tolist():
            u = policy(torch.cat([x, torch.full((BATCH, 1), t / problem.horizon)], 1))
            x, cost = problem.step(x, u, problem.dt**0.5 * torch.randn(BATCH, problem.noise_dim), t)
            J = J + cost
        (J + problem.g(x)).mean().backward()

    inputs = [torch.randn(BATCH, sizes[0], requires_grad=True) for _ in problem.times]

    def the_network_alone():
        torch.stack([policy(each) for each in inputs]).mean().backward()

    return through_rollout, over_steps, the_network_alone


if __name__ == "__main__":
    torch.set_num_threads(1)
    print_header("constrained task", "`rollout`", "a loop over `problem.step`", "the network alone")
    for name, task in {"cart-pole": "CartPole", "quadcopter": "Quadcopter"}.items():
        ours, loop, alone = seconds_per_call(*iterations(SDEEnv(f"FBSDE{task}Constrained-v0").problem), budget=4)
        others = (f"{1e3 * each:.0f} ms ({each / ours:.2f}×)" for each in (loop, alone))
        print_row(name, f"{1e3 * ours:.0f} ms", *others)
