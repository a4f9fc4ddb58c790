"""The untuned defaults on other masses, lengths, horizons, limits and noise levels, against iLQR and DP."""

from timing import print_header, print_row

from fbsde_gym import DPAgent, FBSDEAgent, ILQRAgent, evaluate
from fbsde_gym.systems.catalog import build_system

VARIATIONS = [
    ("pendulum", {"constrained": True, "mass": 1, "length": 1, "horizon": 2, "noise_scale": 2}),
    ("pendulum", {"mass": 10, "length": 1, "horizon": 3}),
    ("pendulum", {"constrained": True, "mass": 4, "horizon": 2.5}),
    ("cartpole", {"constrained": True, "cart_mass": 2, "pole_mass": 0.5, "u_max": 20, "horizon": 2}),
    ("cartpole", {"constrained": True, "length": 1, "horizon": 2.5}),
    ("cartpole", {"horizon": 3, "noise_scale": 0.1}),
    ("quadcopter", {"constrained": True, "mass": 1.5, "horizon": 4, "u_max": 1}),
]

if __name__ == "__main__":
    print_header("task", "FBSDE", "iLQR", "grid DP")
    for system, changes in VARIATIONS:
        problem = build_system(system, **changes)
        kinds = [FBSDEAgent, ILQRAgent, *[DPAgent] * (problem.state_dim == 2)]
        costs = [f"{evaluate(kind(problem).learn(), problem, 8192).mean_cost:.2f}" for kind in kinds]
        print_row(problem.name, *[*costs, "–"][:3])
