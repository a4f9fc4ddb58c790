"""Algorithm 1 of Pereira, Wang, Exarchos and Theodorou (RSS 2019), in plain torch, to be read from top to bottom.

The engines compute the same loss and gradient far more quickly, and the tests hold them to this file. It departs from
the printed algorithm in two places: Δw is drawn from N(0, Δt I), and the loop has N steps.

x: (batch, n)    y: (batch,)    z: (batch, v)    u: (batch, m)    dw: (N, batch, v)
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from fbsde_gym.problems.problem import Problem


def terminal_error(
    problem: Problem, y0: Tensor, z0: Tensor, network: Callable[[Tensor, int], Tensor], dw: Tensor
) -> Tensor:
    """g(x[N]) − y[N] on each path. `network(x, k)` predicts z at step k ≥ 1."""
    batch, dt, R = dw.shape[1], problem.dt, dw.new_tensor(problem.R)
    x, y, z = dw.new_tensor(problem.x0).expand(batch, -1), y0.expand(batch), z0.expand(batch, -1)
    for k, t in enumerate(problem.times.tolist()):
        Gamma, Sigma = problem.Gamma(x, t), problem.Sigma(x, t)
        Gamma_z = torch.einsum("bvm,bv->bm", Gamma, z)

        # The optimal control, and the driver h of the backward equation.
        if problem.u_max is None:
            u = -Gamma_z @ R.inverse()
            h = problem.q(x, t) + 0.5 * (Gamma_z * u).sum(-1)  # q − ½ zᵀΓR⁻¹Γᵀz
        else:
            u_max = dw.new_tensor(problem.u_max)
            c = R.diagonal() * u_max / 2  # so that a small control costs the same as without the limit
            u = u_max * (2 * torch.sigmoid(-Gamma_z / c) - 1)
            h = problem.q(x, t) + (Gamma_z * u).sum(-1) + problem.control_cost(u)

        # The value and the state move forward together, importance-sampled by the control.
        y = y - h * dt + (Gamma_z * u).sum(-1) * dt + (z * dw[k]).sum(-1)
        shifted_noise = torch.einsum("bvm,bm->bv", Gamma, u) * dt + dw[k]
        x = x + problem.f(x, t) * dt + torch.einsum("bnv,bv->bn", Sigma, shifted_noise)
        if k + 1 < problem.steps:
            z = network(x, k + 1)
    return problem.g(x) - y


def train(
    problem: Problem, iterations: int, batch: int = 128, width: int = 16, rate: float = 0.02, weight_decay: float = 1e-5
) -> tuple[Tensor, Tensor, nn.ModuleList]:
    """y₀, z₀, and a fully connected network for each step after the first."""
    n, v = problem.state_dim, problem.noise_dim
    y0, z0 = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(v))
    networks = nn.ModuleList(
        nn.Sequential(nn.Linear(n, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, v))
        for _ in range(problem.steps - 1)
    )
    adam = torch.optim.Adam([y0, z0, *networks.parameters()], rate)
    for _ in range(iterations):
        dw = torch.randn(problem.steps, batch, v) * problem.dt**0.5
        error = terminal_error(problem, y0, z0, lambda x, k: networks[k - 1](x), dw)
        loss = error.square().mean() + weight_decay * sum(theta.square().sum() for theta in networks.parameters())
        adam.zero_grad()
        loss.backward()
        adam.step()
    return y0, z0, networks
