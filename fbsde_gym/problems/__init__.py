"""`Problem`: its model functions, control costs, noise and Euler–Maruyama step."""
