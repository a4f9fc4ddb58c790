"""Switch each heuristic off in turn, and see what gets worse: python perf/ablation.py [--on PROBLEM …] [SWITCH …]

A switch runs on the problems that it names, and on the quick ones of `suite.py` if it names none or with --all.
Costs are on the same episodes.
"""

import argparse
import math
from contextlib import contextmanager
from functools import cache

import suite
from timing import print_header, print_row

from fbsde_gym.solver.recipe import POLICY_ITERATION, RECIPE, SEARCH, Stage

SLOW = ["double_well", "merton"]
SLOW += [name for name, build in suite.GALLERY.items() if build.__module__ in ("strategies", "ends")]
QUICK = [name for name in (*suite.TASKS, *suite.GALLERY) if name not in SLOW]
MATTERS = 0.003  # of the cost: about the spread between seeds


def in_every_stage(**changes):
    def changed(stages):
        return tuple(stage._replace(**changes) for stage in stages)

    schedules = {name: changed(stages) for name, stages in RECIPE.schedules.items()}
    return {"schedules": schedules, "continuation": changed(RECIPE.continuation)}


COLD = ["brief-cold-cartpoleconstrained", "brief-cold-acrobot"]
SWITCHES = {  # the changes to the recipe, and the slow problems that it bears on
    "continuation": (in_every_stage(terminal_weight=1.0), COLD),
    "extra_noise": (in_every_stage(noise=1.0), [*COLD, "noisy-cartpole"]),
    "adjoint_clip": (in_every_stage(adjoint_clip=math.inf), [*COLD, "noisy-cartpole"]),
    "gradient_clip": (in_every_stage(gradient_clip=math.inf), [*COLD, "noisy-cartpole"]),
    "warm_up": ({"warm_up": 1}, ["brief-cold-lstm"]),
    "back_off": ({"rise": math.inf}, ["brief-high-rate"]),
    "runaway": ({"runaway": 1e30}, ["cold-acrobot", "merton"]),
    "outlier_reach": ({"outlier_reach": math.inf}, ["cold-acrobot", "merton"]),
    "local_scales": ({"local_scales": False}, ["brief-many-starts"]),
    "scale_tracking": ({"scale_tracking": 0.0}, COLD),
    "zoom": ({"zoom": 1.0}, ["brief-many-starts"]),
    "release_bounds": ({"release_bounds": False}, ["crane"]),
    "inflations": ({"inflations": ()}, ["noisy-cartpole", "gusty-quadcopter"]),
    "least_control_share": ({"least_control_share": 1e-6}, []),
    "jump_boost": ({"jump_boost": 1.0}, ["gusty-quadcopter"]),
    "confirmation": ({"small_residual": 0.0}, []),
    "convex_gain": ({"convex_gain": -math.inf}, []),
    "noise_saving": ({"noise_saving": math.inf}, ["double_well"]),
    "dp_cloning": ({"grid_work": 0}, ["double_well", "many-starts"]),
    "multistart": ({"random_starts": 1}, COLD),
    "tuned_width": ({"tuned_width": 10**6}, ["cold-heat", "hjb_100d"]),
    "dear_tolerance": ({"dear_tolerance": 1.0}, ["unknown-mass"]),
    "informed_stages": ({"informed_stages": 5}, ["unknown-mass"]),
    "plan_cloning": ({"plan_saves": math.inf}, ["weak_motor"]),
    "after_search": ({"schedules": RECIPE.schedules | {"after_search": (Stage(1, 128, 0.0),)}}, ["two_pendulums"]),
    "search.window": ({"window": (12, 12)}, ["third-state"]),
    "search.long_window": ({"long_window": 0.0}, ["timed-pendulum-v1"]),
    "search.discount": ({"discount": 0.0}, ["timed-pendulum-v1"]),
    "search.priority": ({"priority": 0.0}, ["timed-pendulum-v1"]),
    "search.saturation_weight": ({"saturation_weight": 0.0}, ["pendulum-v1"]),
    "search.extra_noise": ({"extra_noise": 0.0}, ["two_pendulums"]),
    "search.zoom": ({"zoom": (1.0, 1.0)}, ["four_gates"]),
    "search.scale_range": ({"scale_range": 1.0}, ["pendulum-v1"]),
    "search.agreement": ({"agreement": 0.0}, ["endless-lq-vary"]),
    "policy.last_width": ({"last_width": 0.0}, ["quota"]),
    "policy.off_trend": ({"off_trend": 0.0}, ["trending-fine"]),
    "policy.fading": ({"fading": 0.0}, ["MountainCarContinuous-v0", "Acrobot-v1"]),
    "policy.wide_share": ({"wide_share": (0.0, 0.0)}, ["least_time", "american_put"]),
    "policy.trace": ({"trace": 0.0}, ["least_time", "goddard"]),
}


@contextmanager
def switched_off(switch):
    recipe = vars({"search": SEARCH, "policy": POLICY_ITERATION}.get(switch.partition(".")[0], RECIPE))
    before = dict(recipe)
    recipe.update(SWITCHES[switch][0])
    try:
        yield
    finally:
        recipe.update(before)


def measure(name, seed):
    return suite.measure(name, seed, 1024 if name in QUICK else 16_384)


usual = cache(measure)


def effects(switch, names, seed):
    """What is better and what is worse without the heuristic."""
    better, worse = [], []
    for name in names:
        on = usual(name, seed)
        with switched_off(switch):
            off = measure(name, seed)
        dearer, longer = (off["cost"] - on["cost"]) / abs(on["cost"]), off["iterations"] / on["iterations"]
        if not abs(dearer) < MATTERS:
            (better if dearer < 0 else worse).append(f"{name} {dearer:+.1%}")
        elif not 2 / 3 < longer < 3 / 2:
            (better if longer < 1 else worse).append(f"{name} {longer:.1f}× the iterations")
        elif on["ok"] != off["ok"]:
            (worse if on["ok"] else better).append(f"{name} {'warns' if on['ok'] else 'no longer warns'}")
    return ", ".join(worse) or "nothing", ", ".join(better) or "nothing"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("switches", nargs="*", help=", ".join(SWITCHES))
    parser.add_argument(
        "--on", nargs="+", choices=[*suite.NAMES, *suite.BRIEF], help="these problems in place of a switch's own"
    )
    parser.add_argument("--all", action="store_true", help="add the quick problems")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_header("switched off", "worse", "better")
    for switch in arguments.switches or SWITCHES:
        own = SWITCHES[switch][1]
        print_row(switch, *effects(switch, arguments.on or QUICK * (arguments.all or not own) + own, arguments.seed))
