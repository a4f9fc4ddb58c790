"""Dynamics fitted to logged transitions: reading and repairing the logs, the regression, and the stored model."""
