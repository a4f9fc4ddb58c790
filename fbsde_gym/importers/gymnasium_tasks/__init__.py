"""Models of those of Gymnasium's own tasks that have no contacts."""
