"""The paper's experiments."""

from fbsde_gym.benchmark.paper.experiments import reproduce_paper, roughness

__all__ = ["reproduce_paper", "roughness"]
