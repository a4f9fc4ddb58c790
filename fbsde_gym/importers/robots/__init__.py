"""Rigid-body dynamics, traced from the constants of a model that MuJoCo has compiled."""
