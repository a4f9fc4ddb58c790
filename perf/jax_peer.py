"""The same training iteration in JAX: one jitted function with `lax.scan`, noise sampling and Adam inside.

It covers the constrained built-in tasks under the robust objective. JAX is no dependency: pip install jax.
"""

import jax
import jax.numpy as jnp
import numpy as np


def pendulum(c, x, z, law):
    inertia = c["mass"] * c["length"] ** 2
    u = law([z[0] / c["sigma"][0] / inertia])
    return u, [(u[0] - c["damping"] * x[1]) / inertia - c["gravity"] / c["length"] * jnp.sin(x[0])]


def cartpole(c, x, z, law):
    sin, cos, length = jnp.sin(x[1]), jnp.cos(x[1]), c["length"]
    inertia = c["cart_mass"] + c["pole_mass"] * sin**2
    u = law([(z[0] / c["sigma"][0] - cos / length * z[1] / c["sigma"][1]) / inertia])
    cart = (u[0] + c["pole_mass"] * sin * (length * x[3] ** 2 + c["gravity"] * cos)) / inertia
    return u, [cart, -(cart * cos + c["gravity"] * sin) / length]


def quadcopter(c, x, z, law):
    (sr, sp, sy), (cr, cp, cy) = jnp.sin(x[3:6]), jnp.cos(x[3:6])
    up = jnp.stack([cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp])
    arm, drag, (Ix, Iy, Iz) = c["arm_length"], c["drag_ratio"], c["inertia"]
    mixer = np.array([[0, arm, 0, -arm], [-arm, 0, arm, 0], [drag, -drag, drag, -drag]]) / np.c_[[Ix, Iy, Iz]]
    gradient = z / np.c_[c["sigma"]]
    u = law((up * gradient[:3]).sum(0) / c["mass"] + mixer.T @ gradient[3:])
    linear = (c["gravity"] + u.sum(0) / c["mass"]) * up - np.c_[[0, 0, c["gravity"]]]
    spin = jnp.stack([(Iy - Iz) / Ix * x[10] * x[11], (Iz - Ix) / Iy * x[9] * x[11], (Ix - Iy) / Iz * x[9] * x[10]])
    return u, [*linear, *(spin + mixer @ u)]


def make_loss(problem, policy, weight):
    """loss(layers, noise). The batch is the last axis, which XLA vectorises best."""
    c, shape, dt = problem.settings, policy.architecture, problem.dt
    model = {"pendulum": pendulum, "cartpole": cartpole, "quadcopter": quadcopter}[c["system"]]
    u_max, half, c_j = c["u_max"], problem.noise_dim, c["R"] * c["u_max"] / 2

    def distance(x, key):
        return (np.c_[c[key]] / 2 * (x - np.c_[c["target"]]) ** 2).sum(0)

    def network(layers, signal, memory):
        remembered = []
        for number, layer in enumerate(layers[:-1]):
            n = len(signal)
            signal = layer[:n].T @ signal + layer[n][:, None]
            if shape.recurrent:
                h, cell = memory[number]
                admit, keep, show, candidate = jnp.split(signal + layer[n + 1 :].T @ h, 4)
                cell = jax.nn.sigmoid(keep) * cell + jax.nn.sigmoid(admit) * jnp.tanh(candidate)
                signal = jax.nn.sigmoid(show) * jnp.tanh(cell)
                remembered.append((signal, cell))
            else:
                signal = jnp.tanh(signal)
        return (layers[-1][:-1].T @ signal + layers[-1][-1][:, None]) * policy.z_scale[:, None], remembered

    def loss(layers, noise):
        batch = noise.shape[-1]

        def step(carry, inputs):
            (x, memory, J, martingale), (dw, center, spread, clock, own_layers) = carry, inputs
            signal = jnp.concatenate([(x - center[:, None]) / spread[:, None], jnp.tile(clock[:, None], batch)])
            z, memory = network(own_layers or [layer[0] for layer in layers], signal, memory)
            u, acceleration = model(c, x, z, lambda p: u_max * jnp.tanh(-jnp.asarray(p) / c_j / 2))
            mu = jnp.clip(u / u_max, -1 + 1e-7, 1 - 1e-7)
            effort = c_j * u_max * ((1 + mu) * jnp.log1p(mu) + (1 - mu) * jnp.log1p(-mu)).sum(0)
            change = jnp.concatenate([x[half:] * dt, jnp.stack(acceleration) * dt + np.c_[c["sigma"]] * dw])
            J, martingale = J + (distance(x, "Q") + effort) * dt, martingale + (z * dw).sum(0)
            return (jnp.clip(x + change, -1e4, 1e4), memory, J, martingale), None

        memory = [(jnp.zeros((width, batch)),) * 2 for width in shape.hidden if shape.recurrent]
        start = jnp.zeros((problem.state_dim, batch)), memory, jnp.zeros(batch), jnp.zeros(batch)
        inputs = noise, policy.center, policy.spread, shape.clock, layers if shape.kind == "fc" else None
        (x, _, J, martingale), _ = jax.lax.scan(step, start, inputs)
        J = J + distance(x, "Q_T")
        return J.mean() + weight * jnp.var(J - martingale)

    return loss


def make_iteration(problem, policy, weight, batch, rate):
    loss = make_loss(problem, policy, weight)

    @jax.jit
    def update(layers, mean, square, key):
        key, draw = jax.random.split(key)
        noise = jax.random.normal(draw, (problem.steps, problem.noise_dim, batch // 2)) * problem.dt**0.5
        gradient = jax.grad(loss)(layers, jnp.concatenate([noise, -noise], axis=-1))
        norm = jnp.sqrt(sum((part**2).sum() for part in gradient))
        mean = [0.9 * m + 0.1 * g / norm for m, g in zip(mean, gradient, strict=True)]
        square = [0.99 * s + 0.01 * (g / norm) ** 2 for s, g in zip(square, gradient, strict=True)]
        layers = [w - rate * m / (jnp.sqrt(s) + 1e-8) for w, m, s in zip(layers, mean, square, strict=True)]
        return layers, mean, square, key

    layers = [jnp.asarray(layer) for layer in policy.architecture.layers(policy.weights)]
    zeros = [jnp.zeros_like(layer) for layer in layers]
    state = [layers, zeros, zeros, jax.random.key(0)]

    def iteration():
        state[:] = jax.block_until_ready(update(*state))

    return iteration
