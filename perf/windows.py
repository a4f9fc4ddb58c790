"""The rollouts of the actor-critic search: windows against whole paths, and their growth with the number of states."""

import tracemalloc
from functools import partial

import numpy as np
from hard_problems import wells
from timing import print_header, print_row, seconds_per_call

from fbsde_gym.solver.engines import GROUP
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.fbsde import RolloutParameters
from fbsde_gym.solver.initialisers.actor_critic.exploration import explore
from fbsde_gym.solver.initialisers.actor_critic.method import ActorCritic
from fbsde_gym.solver.initialisers.actor_critic.windows import Windowed
from fbsde_gym.solver.recipe import SEARCH
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.solver.settings import Settings
from fbsde_gym.threads import one_blas_thread, thread_limit

RNG, PLAIN = np.random.default_rng(0), RolloutParameters()
SETTINGS = Settings("mlp", "robust", "auto", "auto", "auto", 1.0, 0.0, 0.0, 0.0)


def rollout(engine, policy, steps, batch):
    """A call that runs them forwards and backwards."""
    starts, noise, _ = Sampler(engine.fbsde, RNG).draw(batch)
    first_steps = None if steps == len(noise) else np.zeros(batch // GROUP, int)
    return lambda: engine.backward(engine.forward(policy, starts, noise[:steps], PLAIN, first_steps=first_steps))


if __name__ == "__main__":
    print_header("wells", "operations in a step", "a step in a window", "in a whole path", "an iteration", "its memory")
    for count in (10, 30, 100):
        problem = wells(count)
        shape = SETTINGS.architecture(problem, for_search=True)
        engine, policy = (
            CompiledEngine(Windowed(problem), shape, thread_limit()),
            initial_policy(problem, "z", shape, RNG),
        )
        search = ActorCritic(engine, policy, explore(problem, problem.control_size, None, RNG), PLAIN, RNG)
        search.round = SEARCH.rounds[-1]
        sizes = (search.window, search.round.batch), (problem.steps, search.round.batch)
        with one_blas_thread(), np.errstate(all="ignore"):
            search.iterate(0, 0.0)
            tracemalloc.start()
            engine._workspace.cache_clear()
            search.iterate(1, 0.0)
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            calls = *(rollout(engine, policy, *size) for size in sizes), partial(search.iterate, 1, 0.0)
            *rollouts, iteration = seconds_per_call(*calls)
        steps = (f"{1e9 * seconds / np.prod(size):.0f} ns" for seconds, size in zip(rollouts, sizes, strict=True))
        operations = shape.layer_offsets[-1] + engine.model_size
        print_row(count, f"{operations:,}", *steps, f"{1e3 * iteration:.1f} ms", f"{memory / 1e6:.0f} MB")
