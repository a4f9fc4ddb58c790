"""The environment as a differentiable function of a torch policy."""
