"""One training iteration (noise, rollout, gradient and Adam) on each engine, in JAX, and at 10× the size."""

import tracemalloc
from importlib.util import find_spec

import numpy as np
from timing import print_header, print_row, seconds_per_call

from fbsde_gym.control.networks import Architecture
from fbsde_gym.solver.adam import Adam
from fbsde_gym.solver.engines.compiled.engine import CompiledEngine
from fbsde_gym.solver.engines.torch_engine import TorchEngine
from fbsde_gym.solver.fbsde import FBSDE, RolloutParameters
from fbsde_gym.solver.objectives import Robust, loss_and_gradient
from fbsde_gym.solver.sampling import Sampler
from fbsde_gym.solver.scales import initial_policy
from fbsde_gym.systems.catalog import SYSTEMS, build_system
from fbsde_gym.threads import one_blas_thread, thread_limit
from fbsde_gym.tracing.native.cache import Kernel, compiled, processor
from fbsde_gym.tracing.native.emit import Emitter

BATCH, WEIGHT, RATE, THREADS = 128, 0.002, 1e-4, thread_limit()
RNG = np.random.Generator(np.random.SFC64(0))
CHAINS, ROUNDS = 16 if "+avx512f" in processor()[1] else 6, 10**6  # as many as fill the registers


SIZE = 1000.0  # about the cost of doing nothing
OBJECTIVE, PARAMETERS = Robust(WEIGHT * SIZE, SIZE), RolloutParameters()


def set_up(problem, network="fc"):
    shape = Architecture(network, (16, 16), problem.state_dim, problem.noise_dim, problem.steps, False)
    return CompiledEngine(FBSDE(problem), shape, THREADS), problem, initial_policy(problem, "z", shape, RNG)


def make_iteration(engine, problem, policy, batch=BATCH):
    policy, sampler = policy.copy(), Sampler(FBSDE(problem), RNG)
    optimiser = Adam(engine, policy.weights.size, clip=4.0)

    def iteration():
        _, gradient = loss_and_gradient(engine, OBJECTIVE, policy, sampler.draw(batch), PARAMETERS)
        optimiser.step(policy.weights, gradient, RATE)

    return iteration


def jax_iteration(engine, problem, policy):
    """After checking that the peer computes the same loss and gradient."""
    import jax
    import jax_peer

    paths, layers = Sampler(FBSDE(problem), RNG).draw(BATCH), policy.architecture.layers
    loss, gradient = loss_and_gradient(engine, OBJECTIVE, policy, paths, PARAMETERS)
    peer = jax.jit(jax.value_and_grad(jax_peer.make_loss(problem, policy, WEIGHT)))
    theirs, parts = peer(layers(policy.weights), paths.noise)
    np.testing.assert_allclose(theirs / SIZE, loss, rtol=1e-4)
    for ours, part in zip(layers(gradient), parts, strict=True):
        np.testing.assert_allclose(part / SIZE, ours, atol=1e-3 * np.abs(gradient).max())
    return jax_peer.make_iteration(problem, policy, WEIGHT, BATCH, RATE)


def write_multiply_adds(module):
    code = Emitter(module, "peak", np.float32, ["numbers"], [])
    numbers = code.pointers["numbers"]
    factor, sums = numbers.load(), [code.variable(numbers.at(i, code.width).load()) for i in range(CHAINS)]
    with code.loop(ROUNDS):
        for total in sums:
            total.store(total.load() * factor + factor)
    for i, total in enumerate(sums):
        numbers.at(i, code.width).store(total.load())
    code.finish()


def peak_flops():
    """Of float32 multiply-adds in registers, on all threads. BLAS may use narrower vectors than the kernels do."""
    (address,) = compiled(["peak"], write_multiply_adds, identity=(CHAINS, ROUNDS))
    numbers = np.zeros((CHAINS, 16), np.float32)
    arguments = np.array([numbers.ctypes.data])
    (seconds,) = seconds_per_call(lambda: Kernel(address)(arguments.ctypes.data, 0))
    return THREADS * 2 * numbers.size * ROUNDS / seconds


def compare_engines():
    peak = peak_flops()
    print(f"{THREADS} threads, batch {BATCH}, two layers of 16. Multiply-adds peak at {peak / 1e9:.0f} GFLOP/s.")
    print_header("constrained task", "network", "compiled", "torch", "JAX", "matrix-product floor")
    for system in SYSTEMS:
        for network in ("fc", "lstm"):
            engine, problem, policy = set_up(build_system(system, constrained=True), network)
            iterations = [
                make_iteration(e, problem, policy) for e in (engine, TorchEngine(engine.fbsde, engine.architecture))
            ]
            iterations += [jax_iteration(engine, problem, policy)] if find_spec("jax") else []
            with one_blas_thread():
                ours, *others = seconds_per_call(*iterations)
            # Each weight takes a multiply and an add: once forwards, and twice backwards.
            floor = 6 * policy.architecture.layer_offsets[-1] * problem.steps * BATCH / peak
            cells = [f"{1e3 * seconds:.1f} ms ({seconds / ours:.1f}×)" for seconds in others]
            floor_cell = f"{1e3 * floor:.2f} ms (1/{ours / floor:.1f})"
            print_row(system, network, f"{1e3 * ours:.2f} ms", *[*cells, "not installed"][:2], floor_cell)


def measure_growth():
    print_header("constrained cart-pole", "base", "10× horizon", "10× batch")
    for network in ("fc", "lstm"):
        iterations, sizes = [], []
        for horizon, batch in ((1.5, BATCH), (15, BATCH), (1.5, 10 * BATCH)):
            engine, problem, policy = set_up(build_system("cartpole", constrained=True, horizon=horizon), network)
            tracemalloc.start()
            iterations.append(make_iteration(engine, problem, policy, batch))
            iterations[-1]()
            sizes.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        measured = zip(seconds_per_call(*iterations), sizes, strict=True)
        print_row(network, *(f"{1e3 * seconds:.1f} ms, {size / 1e6:.1f} MB" for seconds, size in measured))


if __name__ == "__main__":
    compare_engines()
    measure_growth()
