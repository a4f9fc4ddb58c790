"""Episodes of an agent, their statistics, and their plots and videos."""
