"""A search that needs no grid: short-horizon actor-critic, on windows of a few steps that end on a learnt value.

The gradient of a whole path sees only the local minimum that the path ends in. A value that is fitted to many paths
also sees the border between two strategies, and moves it.
"""

from fbsde_gym.solver.initialisers.actor_critic.loop import actor_critic

__all__ = ["actor_critic"]
