"""iLQR and grid dynamic programming as plain numerics, for the solver and the baselines alike."""
