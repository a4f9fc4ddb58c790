"""A stochastic optimal control problem.

dx = b(x,u,t) dt + Σ(x,u,t) dw + jumps        J = ∫ c(x, u, t) dt + g(x[N])
Under an infinite horizon, J = ∫ exp(−discount · t) c(x, u) dt.
The paper's class has b = f(x,t) + G(x,t) u and c = q(x,t) + ℓ(u).
x: (..., n)    u: (..., m)    dw and z: (..., v)    t: seconds
"""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np

from fbsde_gym.checks import FrozenError, InputError, check_keywords
from fbsde_gym.problems import derived, horizon
from fbsde_gym.problems.control import QuadraticCost
from fbsde_gym.problems.definition import Definition, as_labels, read_only
from fbsde_gym.problems.fingerprint import fingerprint
from fbsde_gym.problems.functions import as_batch, spread
from fbsde_gym.problems.integrators import Integrator, RunningCost
from fbsde_gym.problems.jumps import Jumps
from fbsde_gym.problems.limits import STATE_LIMIT as STATE_LIMIT
from fbsde_gym.problems.limits import UNCONSTRAINED_REACH, control_size, typical_control
from fbsde_gym.tracing.arrays import Array, choose, constant, matvec, namespace

_AFFINE_ONLY = ("f", "G", "Sigma", "q", "R", "u_max")
_SCHEME = ("integrator", "substeps")
_LABELS = ("name", "state_names", "control_names")


class Problem(Definition):
    """Dynamics, costs and horizon. Its functions take NumPy arrays or torch tensors and return the same kind.

    A problem never changes: `replace` gives one that differs.

    Args:
        f: drift `f(x, t)`, shape (..., n). It may be a `torch.nn.Module`, of x alone or of both.
        G: control gain `G(x, t)`, shape (..., n, m).
        Sigma: diffusion `Sigma(x, t)`, shape (..., n, v). It may be zero.
        q: running state cost `q(x)` or `q(x, t)`, shape (...).
        g: terminal cost `g(x)`, shape (...). Any of these five may be a constant instead.
        R: control weight: a number, a diagonal, or a positive definite (m, m) matrix.
        x0: the start state.
        horizon: the length of an episode in seconds, a multiple of `dt`. Or `math.inf`, with a `discount`.
        discount: under an infinite horizon, the rate in 1/s at which later costs count for less.
        cutoff: under an infinite horizon, the seconds after which an episode is truncated. By default 7 / discount.
        angles: the indices of the states in which the model and the costs have period 2π.
        dt: the time step in seconds, for which each control is held.
        integrator: "rk4" or "euler", for the state and the running cost. By default it is Euler's, and `learn` warns
            if that is too coarse.
        substeps: the integrator's steps within each `dt`, from 1 to 64.
        u_max: the paper's limit, for all controls or for each. It changes the control cost to a saturating one.
        u_bounds: a hard box `(low, high)`, either side of which may be infinite. The cost stays ½uᵀRu.
        u_scale: the size of a typical control. Without limits, actions are then clipped to ±5 u_scale.
        start_spread: half-widths of a uniform box of starts around x0.
        start: `start(rng, count)` draws starts (count, n) from a NumPy Generator. x0 stays the nominal one.
        state_limit: an episode has diverged once a state is larger than this. By default 1e15.
        jumps: sudden kicks, as `Jumps(rate, mean, std)`.
        constraint: `constraint(x, t)` or `constraint(x, u, t)`, shape (...) or (..., c), to be kept ≤ 0 at every step.
            The final state has no control, so there only the entries that do not depend on one count.
        observe: `observe(x, t)`, shape (..., p): what the controller sees. Or the indices of the states that it sees.
            By default it sees them all.
        sensor_noise: the standard deviation of the noise on each reading, one number or (p,), drawn at every step.
        delay: an action is applied this many steps later, from 0 to 100. Until then the control is 0.
        vary: `{name: (low, high)}`: constants drawn uniformly for each episode, and hidden from the controller.
            Each function with a parameter of that name is given it, shape (...). The problem's own methods use the
            middle of the range.
        success: `success(x)`, whether final states (..., n) count as a success.
        target: a state to mark in plots.
        name: a label for reports and plots.
        state_names: a label for each state.
        control_names: a label for each control.
    """

    settings: dict[str, Any] | None = None  # what rebuilds a built-in task
    origin: Any = None  # the built-in system that this one was made from, perhaps by `replace`

    def __init__(
        self,
        *,
        f: Any,
        G: Any,
        Sigma: Any,
        q: Any,
        g: Any = 0,
        R: Any,
        x0: Any,
        horizon: float,
        dt: float,
        discount: float | None = None,
        cutoff: float | None = None,
        angles: Sequence[int] | None = None,
        integrator: str | None = None,
        substeps: int = 1,
        u_max: Any = None,
        u_bounds: Any = None,
        u_scale: Any = None,
        start_spread: Any = 0.0,
        start: Callable[[np.random.Generator, int], Any] | None = None,
        state_limit: Any = None,
        jumps: Jumps | None = None,
        constraint: Any = None,
        observe: Any = None,
        sensor_noise: Any = 0.0,
        delay: int = 0,
        vary: Mapping[str, tuple[float, float]] | None = None,
        success: Callable[[np.ndarray], Any] | None = None,
        target: Any = None,
        name: str = "problem",
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        **unknown: Any,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "unknown")}
        check_keywords(unknown, given)
        self._set_up(given)

    @classmethod
    def general(
        cls,
        *,
        drift: Any,
        diffusion: Any,
        cost: Any,
        g: Any = 0,
        control_dim: int,
        x0: Any,
        horizon: float,
        dt: float,
        **options: Any,
    ) -> Problem:
        """A problem whose drift (..., n), diffusion (..., n, v) and running cost (...) are any functions of (x, u, t).

        It takes all of the constructor's options but `u_max`.
        """
        return cls._from(locals())

    @classmethod
    def discrete(
        cls,
        *,
        step: Any,
        cost: Any,
        control_dim: int,
        x0: Any,
        horizon: float,
        diffusion: Any = 0,
        g: Any = 0,
        dt: float = 1,
        **options: Any,
    ) -> Problem:
        """A problem in discrete time: x[k+1] = step(x, u, t) + diffusion(x, u, t) ε, with ε standard normal.

        `cost(x, u, t)` is that of one step, and t is k · dt. It takes `general`'s options, but no integrator.
        The problem's `drift`, `diffusion` and `cost` methods give rates, under which one Euler step is this one.
        """
        return cls._from(locals())

    @classmethod
    def _from(cls, arguments: dict[str, Any]) -> Problem:
        given, options = {key: a for key, a in arguments.items() if key not in ("cls", "options")}, arguments["options"]
        check_keywords(options, [*_OPTIONS, *given])
        problem = object.__new__(cls)
        problem._set_up(given | _OPTIONS | options)
        return problem

    @staticmethod
    def from_data(x: Any, u: Any, x_next: Any = None, **arguments: Any) -> Problem:
        """A general problem whose drift and diffusion are fitted to logged data.

        It takes `general`'s other arguments. `problem.fit` reports the error on held-out data. A warning names each
        fault that was found in the data, and what was done about it.

        Args:
            x: states (count, n). Without `x_next`, one trajectory or a list of them, of any lengths.
            u: the controls (count, m) applied in those states. A trajectory's last may be left out.
            x_next: the states (count, n) a step of `dt` later.
            **arguments: also `seed`, and `outliers="keep"` to fit every transition as it stands.
        """
        from fbsde_gym.problems.fitting.from_data import fitted_dynamics

        return Problem.general(**fitted_dynamics(x, u, x_next, arguments))

    def __getattr__(self, name: str) -> Any:
        if name == "fit" and "model" in vars(self):
            return getattr(self._arguments.get("drift"), "fit", None)
        if name not in _AFFINE_ONLY or "model" not in vars(self):
            raise AttributeError(f"A Problem has no attribute {name!r}.")
        if not self.is_affine:
            raise FrozenError(f"A general problem has no {name}. Its model is drift, diffusion and cost, of (x, u, t).")
        return getattr(self.model, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_arguments" in vars(self):
            known = [*self._arguments, *vars(self), *(self.origin.settings if self.origin else ()), *dir(Problem)]
            if name in _LABELS:
                value = value if name == "name" else as_labels(name, value, "", len(getattr(self, name)))
                self._arguments[name] = value
            elif name in known:
                raise FrozenError(f"A Problem cannot change. Make another with problem.replace({name}=…).")
        super().__setattr__(name, value)

    def drift(self, x: Array, u: Array, t: Any = 0.0) -> Array:
        """b(x, u, t), shape (..., n)."""
        return self._spread_out(self.model.drift, x, u, t, self.state_dim)

    def diffusion(self, x: Array, u: Array, t: Any = 0.0) -> Array:
        """Σ(x, u, t), shape (..., n, v)."""
        return self._spread_out(self.model.diffusion, x, u, t, self.state_dim, self.noise_dim)

    def cost(self, x: Array, u: Array, t: Any = 0.0) -> Array:
        """The running cost c(x, u, t), shape (...)."""
        return self._spread_out(self.model.cost, x, u, t)

    def _spread_out(self, function: Callable[..., Array], x: Array, u: Array, t: Any, *shape: int) -> Array:
        x, u = as_batch("x", x, self.state_dim), as_batch("u", u, self.control_dim)
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return spread(function(*(spread(a, (*batch, a.shape[-1])) for a in (x, u)), t), (*batch, *shape))

    def Gamma(self, x: Array, t: Any = 0.0) -> Array:
        """The least-norm Γ with G = Σ Γ, shape (..., v, m)."""
        x = as_batch("x", x, self.G.shape[0])
        return spread(self.model.gamma(x, t), (*x.shape[:-1], self.noise_dim, self.control_dim))

    def control_cost(self, u: Array) -> Array:
        """ℓ(u), shape (...). A control under u_max must lie within it."""
        u = as_batch("u", u, len(self.R))
        return self.model.control_cost(u)

    def optimal_control(self, x: Array, z: Array, t: Any = 0.0) -> Array:
        """The control that minimises the Hamiltonian, given z = Σᵀ∇V."""
        x, z = as_batch("x", x, self.G.shape[0]), as_batch("z", z, self.noise_dim)
        return self.control_for_price(matvec(self.model.gamma(x, t).mT, z))

    def control_for_price(self, p: Array) -> Array:
        """The u that minimises ℓ(u) + pᵀu, within any u_bounds. It is optimal for p = Γᵀz = Gᵀ∇V."""
        p = as_batch("p", p, len(self.R))
        cost: QuadraticCost = self.model.control_cost
        return cost.minimiser(p) if self.u_bounds is None else cost.minimiser_within(p, *self.u_bounds)

    def step(
        self, x: Array, u: Array, dw: Array | None, t: Any, cost: RunningCost | None = None
    ) -> tuple[Array, Array]:
        """One step of the integrator: the next state, before any jump, and the running cost over the step.

        `dw` (..., v) is drawn from N(0, Δt I). Under substeps it may also hold each one's own increment, side by side.
        With `dw=None` there is no noise. `cost(x, u, t)` takes the place of the problem's own running cost.
        """
        running = cost or (self.model.cost if self.is_affine else self.cost)
        x_next, total = self.scheme.step(self.model, running, x, u, dw, t)
        if self.scheme.is_one_euler_step:
            return x_next, total
        # A step that diverges is charged at its first rate, as its later stages need not be finite.
        inside = namespace(x_next).all(x_next * x_next <= constant(self.state_limit**2, x_next), axis=-1)
        return x_next, choose(inside, total, running(x, u, t) * self.dt)

    def step_cost(self, x: Array, u: Array, t: Any) -> Array:
        """The running cost over a step without noise, shape (...)."""
        return self.cost(x, u, t) * self.dt if self.scheme.is_one_euler_step else self.step(x, u, None, t)[1]

    def on_finer_steps(self) -> Problem:
        """A stand-in for the plant in continuous time: the same task, under RK4, or with twice its substeps."""
        factor = 2 if self.integrator == "rk4" else 1
        finer, scheme = object.__new__(Problem), Integrator("rk4", factor * self.substeps, self.dt)
        changes = {"integrator": scheme.rule, "substeps": scheme.substeps}
        vars(finer).update(vars(self), **changes, scheme=scheme, increment_dim=factor * self.increment_dim)
        vars(finer).update(_arguments=self._arguments | changes, settings=None, action_box=self.action_box)
        vars(finer).update(augmented=self.augmented.on_finer_steps() if self.vary else finer)
        return finer

    @cached_property
    def augmented(self) -> Problem:
        """The same task, with the constants of `vary` among its states, each scaled to run from −1 to 1."""
        return derived.with_constants_as_states(self) if self.vary else self

    @cached_property
    def undelayed(self) -> Problem:
        """`augmented` from the first step that an action reaches, with no delay."""
        return derived.after_the_delay(self.augmented) if self.delay else self.augmented

    @cached_property
    def fully_observed(self) -> Problem:
        """`undelayed` without its sensors. Policies and plans are for this, and an estimator gives its state.

        An infinite horizon is cut off where those end, whatever the episodes' own length.
        """
        changes: dict[str, Any] = {"observe": None, "sensor_noise": 0.0} if self.needs_filter else {}
        if self.is_endless and self.undelayed.steps != (steps := horizon.solved_steps(self.discount, self.dt)):
            changes["cutoff"] = steps * self.dt
        return self.undelayed.rebuilt(**changes) if changes else self.undelayed

    @cached_property
    def weights(self) -> np.ndarray:
        """(N,): what each step's cost counts for in J."""
        return read_only(horizon.weights(self.step_discount, self.steps))

    @cached_property
    def weights_with_tail(self) -> np.ndarray:
        """The same, where the last steps also stand for all the time after the cut-off."""
        return read_only(horizon.weights(self.step_discount, self.steps, with_tail=True))

    @property
    def time_ahead(self) -> float:
        """The seconds that count in J."""
        return 1 / self.discount if self.is_endless else self.horizon

    def readings(self, x: Array, t: Any = 0.0) -> Array:
        """What the sensors read before their noise, shape (..., p)."""
        if self.observe is None:
            return as_batch("x", x, self.state_dim)
        return self.observe(x, t) if self.observe.shape else self.observe(x, t)[..., None]

    def constraint_values(self, x: Array, t: Any = 0.0, u: Array = None) -> Array:
        """The entries of `constraint`, shape (..., c). Without `u`, those that depend on the control are −∞."""
        if self.constraint is None:
            raise InputError(f"{self.name} has no constraint.")
        x, mixed = as_batch("x", x, self.state_dim), self.mixed_entries
        control = constant(self.idle_control, x) if u is None else as_batch("u", u, self.control_dim)
        values = self.constraint(x, t, None if mixed is None else spread(control, (*x.shape[:-1], self.control_dim)))
        values = values if self.constraint.shape else values[..., None]
        if mixed is None or u is not None:
            return values
        return namespace(x).where(constant(1.0 * mixed, x) > 0, constant(np.full(len(mixed), -np.inf), x), values)

    def violation(self, x: Array, t: Any = 0.0, u: Array = None) -> Array:
        """The largest of `constraint_values`, shape (...). Above 0 the constraint is broken."""
        values = self.constraint_values(x, t, u)
        return namespace(values).max(values, axis=-1)

    def is_violated(self, x: np.ndarray, step: int) -> np.ndarray:
        """Whether the states x[step] (..., n) break the constraint. A NaN counts as broken."""
        with np.errstate(all="ignore"):
            return np.asarray(~(self.violation(x, self.state_times[step].item()) <= 0))

    def control_violates(self, x: np.ndarray, u: np.ndarray, step: int) -> np.ndarray:
        """As `is_violated`, for just the entries that depend on the control."""
        if self.mixed_entries is None:
            return np.zeros(x.shape[:-1], dtype=bool)
        with np.errstate(all="ignore"):
            values = self.constraint_values(x, self.state_times[step].item(), u)
        return np.asarray(~(values[..., self.mixed_entries] <= 0).all(axis=-1))

    def clip_control(self, u: Array) -> Array:
        """`u` as the environment applies it."""
        return namespace(u).clip(u, *(constant(side, u) for side in self.control_bounds))

    @cached_property
    def u_scale(self) -> np.ndarray:
        """The size of a typical control: its limit, if it has one."""
        if self._given_scale is not None and self.u_max is None:
            return self._given_scale
        limit = np.abs(self.model.bounds).max(axis=0)
        limit = np.where(limit > 0, limit, 1.0)  # a control that is locked at zero
        return read_only(limit if np.isfinite(limit).all() else np.where(limit < np.inf, limit, typical_control(self)))

    @cached_property
    def control_size(self) -> np.ndarray:
        """The unit in which solvers try controls: `u_scale`, unless that is a limit far beyond any useful control."""
        return self.u_scale if self._given_scale is not None else read_only(control_size(self))

    @cached_property
    def action_box(self) -> np.ndarray:
        """The rows low and high of the action space. Where there is no bound, they are 5 u_scale from idle."""
        reach = self.idle_control + UNCONSTRAINED_REACH * np.array([-self.u_scale, self.u_scale])
        return read_only(np.where(np.isfinite(self.model.bounds), self.model.bounds, reach))

    @cached_property
    def action_limit(self) -> np.ndarray:
        """The largest size of each action in the action box."""
        return read_only(np.abs(self.action_box).max(axis=0))

    @property
    def control_bounds(self) -> np.ndarray:
        """The rows low and high to which actions are clipped. A box that was only guessed clips nothing."""
        return self.action_box if self.has_hidden_box else self.model.bounds

    def replace(self, **changes: Any) -> Problem:
        """A copy with some of the constructor's arguments changed, or some of a built-in system's constants."""
        if self.origin is not None:
            return self.origin.replace(self, changes)
        return self.rebuilt(**changes)

    def rebuilt(self, **changes: Any) -> Problem:
        """As `replace`, for the constructor's arguments alone, and with no tie to a built-in system."""
        if self.fit is not None and changes.get("dt", self.dt) != self.dt:
            raise InputError(f"This model was fitted to steps of {self.dt:g} s. Fit another to change dt.")
        if self.fit is not None and any(changes.get(key, getattr(self, key)) != getattr(self, key) for key in _SCHEME):
            raise InputError("This model was fitted for its own integrator and substeps. Fit another to change them.")
        return _build(self._arguments | changes, self._arguments)

    def fingerprint(self) -> dict[str, np.ndarray]:
        """Numbers that tell this task from another, including its functions' values at fixed states."""
        return fingerprint(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle carries lambdas and a script's functions to other processes.
        return _rebuild, (cloudpickle.dumps(self._arguments), self.settings, cloudpickle.dumps(self.origin))

    def __repr__(self) -> str:
        sizes = f"n={self.state_dim}, m={self.control_dim}, v={self.noise_dim}"
        discount = f", discount={self.discount:g}" * self.is_endless
        return f"Problem({self.name!r}, {sizes}, horizon={self.horizon:g}{discount}, dt={self.dt:g})"


_OPTIONS = {
    name: parameter.default
    for name, parameter in inspect.signature(Problem).parameters.items()
    if parameter.default is not parameter.empty and name not in (*_AFFINE_ONLY, "g")
}


def _build(arguments: dict[str, Any], like: dict[str, Any]) -> Problem:
    constructor: Any = Problem if "f" in like else Problem.discrete if "step" in like else Problem.general
    return constructor(**arguments)


def _rebuild(arguments: bytes, settings: dict[str, Any] | None, origin: bytes | None = None) -> Problem:
    problem = _build(given := pickle.loads(arguments), given)
    vars(problem).update(settings=settings, origin=origin and pickle.loads(origin))
    return problem
