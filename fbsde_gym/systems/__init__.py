"""The pendulum, the cart-pole and the quadcopter, and their TOML catalogue."""
