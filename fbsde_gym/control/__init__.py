"""The controller's step: from readings, through the estimator and the network, to an action."""
