"""State estimation: from noisy readings and late actions to the state that a policy needs."""
