"""Problems with several strategies, which the neighbourhood of one plan does not solve.

Each function gives the problem, and a function that finds its optimal cost. Independent blocks are mixed by a rotation,
so that no solver can split them, and the optimum is the sum of the blocks' by grid DP.
"""

import numpy as np
from nonlinear import double_well, squares
from references import grid
from scipy.stats import ortho_group

from fbsde_gym import Problem, namespace

FIVE_AXES = ortho_group.rvs(5, random_state=1)


def five_wells():
    """Each particle does best to wait until the noise has carried it part of the way over its barrier."""
    turn = FIVE_AXES
    problem = Problem(
        f=lambda x, t: 20 * (x @ turn - (x @ turn) ** 3) @ turn.T,
        G=np.eye(5),
        Sigma=np.eye(5),
        q=0,
        g=lambda x: 3 * squares(x @ turn - 1),
        R=1,
        x0=-turn.sum(axis=1),
        horizon=1,
        dt=0.01,
    )
    return problem, lambda: 5 * grid(double_well()[0])


def four_gates():
    """A walker in three dimensions must end near ±1 along each of two hidden axes. It pays to choose late."""
    turn = ortho_group.rvs(3, random_state=1)

    def to_a_gate(y):
        return -namespace(y).logsumexp(-30 * (y[..., None] - [1, -1]) ** 2, axis=-1).sum(-1)

    task = {"f": 0, "q": 0, "R": 1, "horizon": 1, "dt": 0.0125}
    problem = Problem(G=np.eye(3), Sigma=np.eye(3), g=lambda x: to_a_gate(x @ turn[:, :2]), x0=np.zeros(3), **task)
    return problem, lambda: 2 * grid(Problem(G=1, Sigma=1, g=to_a_gate, x0=[0], **task))
