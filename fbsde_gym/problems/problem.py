"""A stochastic optimal control problem.

dx = b(x,u,t) dt + Σ(x,u,t) dw + jumps        J = ∫ c(x, u, t) dt + g(x[N])
Under an infinite horizon, J = ∫ exp(−discount · t) c(x, u) dt. With `terminate`, J ends at the exit, with g.
The paper's class has b = f(x,t) + G(x,t) u and c = q(x,t) + ℓ(u).
x: (..., n)    u: (..., m)    dw and z: (..., v)    t: seconds
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Never, Unpack

import cloudpickle
import numpy as np

from fbsde_gym.checks import FrozenError, InputError, as_floats, check_keywords
from fbsde_gym.hints import Function, Numbers, Term
from fbsde_gym.problems import derived, stacks, termination
from fbsde_gym.problems.choices import index_of, least
from fbsde_gym.problems.control_size import control_size, halving_a_violation, typical_control
from fbsde_gym.problems.definition import Definition, as_labels, read_only
from fbsde_gym.problems.fingerprint import fingerprint
from fbsde_gym.problems.fitting.model import Fit
from fbsde_gym.problems.functions import ModelFunction, as_batch
from fbsde_gym.problems.geometry import Geometry
from fbsde_gym.problems.horizon import check_rate, solved_steps, weights
from fbsde_gym.problems.incremental import in_moves
from fbsde_gym.problems.limits import STATE_LIMIT as STATE_LIMIT
from fbsde_gym.problems.limits import UNCONSTRAINED_REACH
from fbsde_gym.problems.options import Bounds, Change, FitOptions, Kicks, Options, Rule, Start
from fbsde_gym.problems.parameters import ParameterBox
from fbsde_gym.problems.simulator import Simulator
from fbsde_gym.steps.integrators import Doubled, Integrator
from fbsde_gym.steps.jumps import Jumps
from fbsde_gym.steps.layout import Layout
from fbsde_gym.steps.limits import clipped
from fbsde_gym.steps.step import RunningCost, Step, Transform
from fbsde_gym.tracing.arrays import Array, constant, matvec, namespace, spread

_AFFINE_ONLY = ("f", "G", "Sigma", "q", "R", "u_max")
_SCHEME = ("integrator", "substeps")
_LABELS = ("name", "state_names", "control_names")


class Problem:
    """Dynamics, costs and horizon. Its functions take NumPy arrays or torch tensors and return the same kind.

    A problem never changes: `replace` gives one that differs.

    Args:
        f: drift `f(x, t)`, shape (..., n). It may be a `torch.nn.Module`, of x alone or of both.
        G: control gain `G(x, t)`, shape (..., n, m).
        Sigma: diffusion `Sigma(x, t)`, shape (..., n, v). It may be zero.
        q: running state cost `q(x)` or `q(x, t)`, shape (...).
        g: terminal cost `g(x)`, shape (...). Any of these five may be a constant instead. By default 0.
        R: control weight: a number, a diagonal, or a positive definite (m, m) matrix.
        x0: the start state, shape (n,). States may be in any units.

        horizon: the length of an episode in seconds, a multiple of `dt`. Or `math.inf`, with a `discount` or a
            `terminate`.
        dt: the time step in seconds, for which each control is held.
        discount: under an infinite horizon, the rate in 1/s at which later costs count for less. There is no default,
            but for 0 with a `terminate`. It may also be 0 with a `cutoff`.
        cutoff: under an infinite horizon, the seconds after which an episode is truncated. By default 7 / discount,
            or without one 1,000 steps.
        terminate: `terminate(x)`, shape (...). An episode ends once this is ≥ 0 after a step, and g is paid there. By
            default none.
        integrator: "rk4" or "euler", for the state and the running cost. By default it is Euler's, and `learn` warns if
            that is too coarse.
        substeps: the integrator's steps within each `dt`, from 1 to 64. By default 1.

        u_max: the paper's limit, one number or (m,). It changes the control cost to a saturating one. By default none.
        u_bounds: a hard box `(low, high)`, each a number, (m,) or None. The cost stays ½uᵀRu. By default none.
        choices: the only controls, shape (k,) or (k, m). An action is then the index of one. By default none.
        u_scale: the size of a typical control, one number or (m,). Without limits, actions are then clipped to ±5
            u_scale. By default it is measured, and nothing is clipped.
        u0: the control before the first step, one number or (m,). It fills the delay, and is the idle control. By
            default 0, or the bound or the choice that is nearest to 0.
        du_max: a hard limit on |u[k] − u[k−1]|, one number or (m,). By default none.
        du_weight: each step also costs Σ du_weight · (u[k] − u[k−1])², for one number or (m,). By default 0.

        angles: the indices of the states, in radians, in which the model and the costs have period 2π. By default none.
        quaternions: the first index of each unit quaternion (w, x, y, z). q and −q are one state. By default none.
        start_spread: half-widths of a uniform box of starts around x0, one number or (n,). By default 0.
        start: `start(rng, count)` draws starts (count, n) from a NumPy Generator. x0 stays the nominal one. By default
            none.
        state_limit: an episode has diverged once a state is larger than this, one number or (n,). By default 1e15.
        jumps: sudden kicks, as `Jumps(rate, mean, std)`. By default none.
        constraint: `constraint(x, t)` or `constraint(x, u, t)`, shape (...) or (..., c), to be kept ≤ 0 at every step.
            The final state has no control, so there only the entries that do not depend on one count. By default none.

        parameters: `{name: (low, high)}`, each end a number or (k,): set-points, measured loads or weights. The
            controller is told them, and they may change at any step. Each function with a parameter of that name is
            given it, shape (...) or (..., k). An episode draws them uniformly. By default none.
        disturbances: one number or (n,): the size of an unknown term in each state's drift, which the estimator tracks
            as it steps or wanders. An episode draws each uniformly within ± its size. By default 0.
        vary: `{name: (low, high)}`: constants drawn uniformly for each episode, and hidden from the controller. Each
            function with a parameter of that name is given it, shape (...). The problem's own methods use the middle of
            the range, as they do for `parameters`. By default none.
        observe: `observe(x, t)`, shape (..., p): what the controller sees. Or the indices of the states that it sees.
            By default it sees them all.
        reconstruct: `reconstruct(y)`, shape (..., n), which undoes `observe`. Where the readings are exact and nothing
            is hidden or delayed, it takes the place of the filter. By default none.
        sensor_noise: the standard deviation of the noise on each reading, one number or (p,), drawn at every step. By
            default 0.
        delay: an action is applied this many steps later, from 0 to 100. Until then the control is `u0`. By default 0.

        transforms: features of your own, each a function from a `Step` to a `Step`. By default none.
        draw: `draw(surface, x, u, t)` draws one state on a pygame surface, which the usual frame surrounds. By default
            a built-in system or a `Robot` draws itself, and any other problem plots its states.
        success: `success(x)`, whether final states (..., n) count as a success. By default none.
        target: a state (n,) to mark in plots. By default none.
        name: a label for reports and plots. By default "problem".
        state_names: n labels, with their units. By default "x[0]" and so on.
        control_names: m labels. By default "u[0]" and so on.
        **unknown: any other keyword is refused, with the nearest known one.

    Raises:
        ValueError: if a function fails, gives the wrong shape or is not finite at x0, or if arguments do not combine.

    Examples:
        >>> from fbsde_gym import Problem
        >>> slider = Problem(
        ...     f=0, G=1, Sigma=0.1, R=0.2,
        ...     q=lambda x: (x[..., 0] - 2) ** 2,
        ...     x0=[0], horizon=1, dt=0.1,
        ... )
        >>> slider.steps
        10
        >>> slider.cost([0.0], [1.0]).item()
        4.1
    """

    settings: dict[str, Any] | None = None  # what rebuilds a built-in task
    origin: Any = None  # the built-in system that this one was made from, perhaps by `replace`
    simulator: Simulator | None = None  # the Gymnasium task that this one models. A changed problem has none.
    fit: Fit | None  # how well a model from `from_data` predicts transitions that it never saw
    definition: Definition  # the checked arguments, which are also attributes of the problem:
    name: str
    integrator: str
    steps: int
    substeps: int
    state_dim: int
    control_dim: int
    action_dim: int
    noise_dim: int
    increment_dim: int
    observed_dim: int
    parameter_dim: int
    delay: int
    horizon: float
    dt: float
    discount: float
    step_discount: float
    duration: float
    cutoff: float | None
    is_endless: bool
    is_discounted: bool
    is_affine: bool
    is_discrete: bool
    is_augmented: bool
    is_incremental: bool
    several_starts: bool
    has_sensors: bool
    has_hidden_box: bool
    needs_filter: bool
    needs_estimator: bool
    integrator_was_chosen: bool
    x0: np.ndarray
    start_spread: np.ndarray
    state_limit: np.ndarray
    idle_control: np.ndarray
    du_max: np.ndarray
    du_weight: np.ndarray
    disturbances: np.ndarray
    exogenous: np.ndarray
    sensor_noise: np.ndarray
    times: np.ndarray
    state_times: np.ndarray
    periods: np.ndarray
    reading_periods: np.ndarray
    probe_states: np.ndarray
    R: np.ndarray
    u_max: np.ndarray | None
    u_bounds: np.ndarray | None
    u0: np.ndarray | None
    choices: np.ndarray | None
    target: np.ndarray | None
    probe_times: list[float]
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    angles: tuple[int, ...]
    quaternions: tuple[int, ...]
    geometry: Geometry
    vary: dict[str, tuple[float, float]]
    parameters: dict[str, tuple[Any, Any]]
    parameter_box: ParameterBox
    jumps: Jumps | None
    scheme: Integrator
    layout: Layout
    transforms: tuple[Transform, ...]
    f: ModelFunction
    G: ModelFunction
    Sigma: ModelFunction
    q: ModelFunction
    g: ModelFunction
    terminate: Any
    success: Any
    observe: Any
    reconstruct: Any
    draw: Any
    constraint: Any
    mixed_entries: Any
    start: Any
    model: Any
    _arguments: Any

    def __init__(
        self,
        *,
        f: Term,
        G: Term,
        Sigma: Term,
        q: Term,
        g: Term = 0,
        R: Numbers,
        x0: Numbers,
        # Time
        horizon: float,
        dt: float,
        discount: float | None = None,
        cutoff: float | None = None,
        terminate: Function | None = None,
        integrator: Rule | None = None,
        substeps: int = 1,
        # The control
        u_max: Numbers | None = None,
        u_bounds: Bounds | None = None,
        choices: Numbers | None = None,
        u_scale: Numbers | None = None,
        u0: Numbers | None = None,
        du_max: Numbers | None = None,
        du_weight: Numbers | None = None,
        # The state
        angles: Sequence[int] | None = None,
        quaternions: Sequence[int] | None = None,
        start_spread: Numbers = 0.0,
        start: Start | None = None,
        state_limit: Numbers | None = None,
        jumps: Kicks | None = None,
        constraint: Function | None = None,
        # What the controller knows, and when
        parameters: Mapping[str, Sequence[Numbers]] | None = None,
        disturbances: Numbers | None = None,
        vary: Mapping[str, tuple[float, float]] | None = None,
        observe: Function | Sequence[int] | None = None,
        reconstruct: Function | None = None,
        sensor_noise: Numbers = 0.0,
        delay: int = 0,
        # Extensions and labels
        transforms: Sequence[Transform] = (),
        draw: Callable[..., object] | None = None,
        success: Function | None = None,
        target: Numbers | None = None,
        name: str = "problem",
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        **unknown: Never,
    ) -> None:
        given = {key: value for key, value in locals().items() if key not in ("self", "unknown")}
        check_keywords(unknown, given)
        self._set_up(given)
        check_rate(self.discount, self.dt, discrete=False)
        self._check_the_starts()

    @classmethod
    def general(
        cls,
        *,
        drift: Term,
        diffusion: Term,
        cost: Term,
        g: Term = 0,
        control_dim: int,
        x0: Numbers,
        horizon: float,
        dt: float,
        **options: Unpack[Options],
    ) -> Problem:
        """A problem whose drift, diffusion and running cost are any functions of (x, u, t), or constants.

        Args:
            drift: `drift(x, u, t)`, shape (..., n), for each second.
            diffusion: `diffusion(x, u, t)`, shape (..., n, v).
            cost: the running cost `cost(x, u, t)`, shape (...), for each second.
            g: the terminal cost `g(x)`, shape (...), or a constant. By default 0.
            control_dim: the number of controls, m.
            x0: the start state, shape (n,).
            horizon: the length of an episode in seconds, or `math.inf` with a `discount`.
            dt: the time step in seconds.
            **options: any of the constructor's other arguments, from `discount` on, but `u_max`.

        Returns:
            The problem.

        Raises:
            ValueError: if a function fails, gives the wrong shape or is not finite at x0, or if arguments do not
                combine.
        """
        return cls._from(locals())

    @classmethod
    def discrete(
        cls,
        *,
        step: Term,
        cost: Term,
        control_dim: int,
        x0: Numbers,
        horizon: float,
        diffusion: Term = 0,
        g: Term = 0,
        dt: float = 1,
        **options: Unpack[Options],
    ) -> Problem:
        """A problem in discrete time: x[k+1] = step(x, u, t) + diffusion(x, u, t) ε, with ε standard normal.

        The problem's `drift`, `diffusion` and `cost` methods give rates, under which one Euler step is this one.

        Args:
            step: `step(x, u, t)`, shape (..., n): the mean of the next state.
            cost: `cost(x, u, t)`, shape (...), of one step.
            control_dim: the number of controls, m.
            x0: the start state, shape (n,).
            horizon: the length of an episode in seconds, or `math.inf` with a `discount`.
            diffusion: `diffusion(x, u, t)`, shape (..., n, v), or a constant. By default 0.
            g: the terminal cost `g(x)`, shape (...), or a constant. By default 0.
            dt: the seconds in a step. It only sets the clock, t = k · dt. By default 1.
            **options: those of `general`, but `integrator` and `substeps`.

        Returns:
            The problem.

        Raises:
            ValueError: if a function fails, gives the wrong shape or is not finite at x0, or if arguments do not
                combine.

        Examples:
            >>> tank = Problem.discrete(
            ...     step=lambda x, u, t: 0.5 * x + u,
            ...     cost=lambda x, u, t: (x**2 + u**2).sum(-1),
            ...     control_dim=1, x0=[4], horizon=20,
            ... )
            >>> tank.drift([4.0], [1.0])
            array([-1.])
        """
        return cls._from(locals())

    @classmethod
    def _from(cls, arguments: dict[str, Any]) -> Problem:
        given, options = {key: a for key, a in arguments.items() if key not in ("cls", "options")}, arguments["options"]
        check_keywords(options, [*_OPTIONS, *given])
        problem = _build(given | options)
        check_rate(problem.discount, problem.dt, problem.is_discrete)
        problem._check_the_starts()
        return problem

    def _check_the_starts(self) -> None:
        """A user's own. The nominal start of a derived problem, or of one with a goal that varies, may have ended."""
        if self.terminate is not None and not self.is_augmented:
            termination.check_starts(self.terminate, self.x0[None], "The start x0")
        if self.terminate is not None:
            termination.check_drawn_starts(self.augmented)

    def _set_up(self, given: dict[str, Any]) -> None:
        self.definition = Definition(given)
        vars(self).update(vars(self.definition), _arguments=self.definition.arguments)

    @staticmethod
    def from_data(x: Numbers, u: Numbers, x_next: Numbers | None = None, **arguments: Unpack[FitOptions]) -> Problem:
        """A general problem whose drift and diffusion are fitted to logged data.

        It takes `general`'s other arguments. `problem.fit` reports the errors on held-out data, of one step and of free
        runs, and `problem.fit.plot()` shows them. A warning names each fault that was found in the data or the model,
        and what was done about it.

        Args:
            x: states (count, n). Without `x_next`, one trajectory or a list of them, of any lengths. The
                columns of a data frame bring their names and their time stamps.
            u: the controls (count, m) applied in those states, or under a `delay` those commanded there. A
                trajectory's last may be left out.
            x_next: the states (count, n) a step of `dt` later. By default x holds trajectories.
            **arguments: also `seed`; `outliers="keep"` to fit every transition as it stands; and `order`, where x holds
                readings alone. They are then the first of that many states, `x0` gives just them, and an estimator
                tracks the others.

        Returns:
            The problem.

        Raises:
            ValueError: if the tables do not match, are too short, or cannot tell the controls' effects apart.
        """
        from fbsde_gym.problems.fitting.from_data import fitted_problem

        return fitted_problem(Problem.general, x, u, x_next, dict(arguments))

    def _part_of_the_model(self, name: str) -> Any:
        if name == "fit" and "model" in vars(self):
            return getattr(self._arguments.get("drift"), "fit", None)
        if name not in _AFFINE_ONLY or "model" not in vars(self):
            raise AttributeError(f"A Problem has no attribute {name!r}.")
        if not self.is_affine:
            raise FrozenError(f"A general problem has no {name}. Its model is drift, diffusion and cost, of (x, u, t).")
        return getattr(self.model, name)

    if not TYPE_CHECKING:  # or a type checker would let any misspelt attribute pass
        __getattr__ = _part_of_the_model

    def __setattr__(self, name: str, value: Any) -> None:
        if "_arguments" in vars(self):
            known = [*self._arguments, *vars(self), *(self.origin.settings if self.origin else ()), *dir(Problem)]
            if name in _LABELS:
                value = value if name == "name" else as_labels(name, value, "", len(getattr(self, name)))
                self._arguments[name] = vars(self.definition)[name] = value
            elif name in known:
                raise FrozenError(f"A Problem cannot change. Make another with problem.replace({name}=…).")
        super().__setattr__(name, value)

    def drift(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The drift, b(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., n), for each second.

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.drift, x, u, t, self.state_dim)

    def diffusion(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The diffusion, Σ(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., n, v).

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.diffusion, x, u, t, self.state_dim, self.noise_dim)

    def cost(self, x: Numbers, u: Numbers, t: float = 0.0) -> Array:
        """The running cost, c(x, u, t).

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (...), for each second.

        Raises:
            ValueError: if an array has another shape.
        """
        return self._spread_out(self.model.cost, x, u, t)

    def _spread_out(self, function: Callable[..., Array], x: Array, u: Array, t: Any, *shape: int) -> Array:
        x, u = as_batch("x", x, self.state_dim), as_batch("u", u, self.control_dim)
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return spread(function(*(spread(a, (*batch, a.shape[-1])) for a in (x, u)), t), (*batch, *shape))

    def Gamma(self, x: Numbers, t: float = 0.0) -> Array:
        """The least-norm Γ with G = Σ Γ.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., v, m).

        Raises:
            ValueError: if there is no such Γ, or the problem is a general one.
        """
        x = as_batch("x", x, self.G.shape[0])
        return spread(self.model.gamma(x, t), (*x.shape[:-1], self.noise_dim, self.control_dim))

    def control_cost(self, u: Numbers) -> Array:
        """The control cost, ℓ(u).

        Args:
            u: controls, shape (..., m). Under `u_max` they must lie within it.

        Returns:
            Shape (...), for each second.

        Raises:
            ValueError: if the problem is a general one.
        """
        u = as_batch("u", u, len(self.R))
        return self.model.control_cost(u)

    def optimal_control(self, x: Numbers, z: Numbers, t: float = 0.0) -> Array:
        """The control that minimises the Hamiltonian.

        Args:
            x: states, shape (..., n), in the model's units.
            z: Σᵀ∇V, shape (..., v).
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., m).

        Raises:
            ValueError: as `Gamma` does.
        """
        x, z = as_batch("x", x, self.G.shape[0]), as_batch("z", z, self.noise_dim)
        return self.control_for_price(matvec(self.model.gamma(x, t).mT, z))

    def control_for_price(self, p: Numbers) -> Array:
        """The u that minimises ℓ(u) + pᵀu, within any `u_bounds` or among any `choices`.

        Args:
            p: shape (..., m). The optimal control has p = Γᵀz = Gᵀ∇V.

        Returns:
            Shape (..., m).

        Raises:
            ValueError: if the problem is a general one.
        """
        p = as_batch("p", p, len(self.R))
        cost = self.model.control_cost
        if self.choices is not None:
            table = constant(self.choices, p)
            return least(cost(table) + p @ table.mT, table)
        return cost.minimiser(p) if self.u_bounds is None else cost.minimiser_within(p, *self.u_bounds)

    def step(
        self, x: Numbers, u: Numbers, dw: Numbers | None, t: float, cost: RunningCost | None = None
    ) -> tuple[Array, Array]:
        """One step of the integrator.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            dw: Δw, shape (..., v), drawn from N(0, Δt I). Or each substep's own increment, side by side. None means no
                noise.
            t: the time in seconds.
            cost: `cost(x, u, t)` to integrate. By default the problem's running cost.

        Returns:
            The next state (..., n), before any jump, and the running cost over the step (...).

        Raises:
            ValueError: if dw has another shape.
        """
        x, u = (
            as_floats(name, each) if isinstance(each, list | tuple) else each
            for name, each in zip("xu", (x, u), strict=True)
        )
        return (self.dynamics.with_model(cost) if cost else self.dynamics)(x, u, t, dw=dw, kicks=None)

    def step_cost(self, x: Numbers, u: Numbers, t: float) -> Array:
        """The running cost over a step without noise.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            t: the time in seconds.

        Returns:
            Shape (...).
        """
        return self.cost(x, u, t) * self.dt if self.scheme.is_one_euler_step else self.step(x, u, None, t)[1]

    def readings(self, x: Numbers, t: float = 0.0) -> Array:
        """What the sensors read before their noise.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.

        Returns:
            Shape (..., p).

        Raises:
            ValueError: if an array has another shape.
        """
        return self.definition.readings(as_batch("x", x, self.state_dim), t)

    def constraint_values(self, x: Numbers, t: float = 0.0, u: Numbers | None = None) -> Array:
        """The entries of `constraint`.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.
            u: controls, shape (..., m). By default the entries that depend on them are −∞.

        Returns:
            Shape (..., c).

        Raises:
            ValueError: if the problem has no constraint.
        """
        if self.constraint is None:
            raise InputError(f"{self.name} has no constraint.")
        u = None if u is None else as_batch("u", u, self.control_dim)
        return self.dynamics.violation({"x": as_batch("x", x, self.state_dim)}, u, t)

    def violation(self, x: Numbers, t: float = 0.0, u: Numbers | None = None) -> Array:
        """The largest of `constraint_values`. Above 0 the constraint is broken.

        Args:
            x: states, shape (..., n), in the model's units.
            t: the time in seconds. By default 0.
            u: controls, shape (..., m). By default the entries that depend on them are left out.

        Returns:
            Shape (...).

        Raises:
            ValueError: if the problem has no constraint.
        """
        values = self.constraint_values(x, t, u)
        return namespace(values).max(values, axis=-1)

    def is_violated(self, x: np.ndarray, step: int) -> np.ndarray:
        """Whether states break the constraint. A NaN counts as broken.

        Args:
            x: states, shape (..., n), in the model's units.
            step: the number of the step, from 0.

        Returns:
            Flags, shape (...).
        """
        with np.errstate(all="ignore"):
            return np.asarray(~(self.violation(x, self.state_times[step].item()) <= 0))

    def control_violates(self, x: np.ndarray, u: np.ndarray, step: int) -> np.ndarray:
        """As `is_violated`, for just the entries that depend on the control.

        Args:
            x: states, shape (..., n), in the model's units.
            u: controls, shape (..., m), in the model's units.
            step: the number of the step, from 0.

        Returns:
            Flags, shape (...).
        """
        if self.mixed_entries is None:
            return np.zeros(x.shape[:-1], dtype=bool)
        with np.errstate(all="ignore"):
            values = self.constraint_values(x, self.state_times[step].item(), u)
        return np.asarray(~(values[..., self.mixed_entries] <= 0).all(axis=-1))

    def draw_starts(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw start states.

        Args:
            rng: a NumPy generator.
            count: how many.

        Returns:
            Shape (count, n).

        Raises:
            ValueError: if `start` fails or gives another shape.
        """
        return self.definition.draw_starts(rng, count)

    def on_finer_steps(self) -> Problem:
        """A stand-in for the plant in continuous time: the same task, under RK4, or with twice its substeps.

        Returns:
            That problem. A seed gives it the same Brownian path. A discrete or fitted model keeps its own steps.
        """
        if self.is_discrete or self.fit is not None:
            return self.replace()
        return self.replace(integrator="rk4", substeps=Doubled(self.substeps * (2 if self.integrator == "rk4" else 1)))

    @cached_property
    def dynamics(self) -> Step:
        """The step of this problem's own state, under the control that arrives."""
        return stacks.dynamics(self.definition)

    @cached_property
    def plant(self) -> Step:
        """The whole step, from an action to the next readings, with its hidden constants, delay and limits."""
        return stacks.plant(self.definition, self.augmented.definition, self.control_bounds)

    @cached_property
    def augmented(self) -> Problem:
        """The same task, with the constants of `vary`, the disturbances and the parameters among its states.

        Each is scaled to run from −1 to 1.
        """
        return _build(self._arguments | derived.with_further_states(self.definition)) if self.is_augmented else self

    @cached_property
    def undelayed(self) -> Problem:
        """`augmented` from the first step that an action reaches, with no delay."""
        whole = self.augmented
        return whole.rebuilt(**derived.after_the_delay(whole.definition)) if self.delay else whole

    @cached_property
    def fully_observed(self) -> Problem:
        """`undelayed` without its sensors. Policies and plans are for this, and an estimator gives its state.

        An infinite horizon is cut off where those end, whatever the episodes' own length. Under `du_max` or
        `du_weight`, its last states are the last control, and its control is the move from that.
        """
        changes: dict[str, Any] = {"observe": None, "reconstruct": None, "sensor_noise": 0.0}
        changes = changes if self.needs_filter or self.has_sensors else {}
        if self.is_discounted and self.undelayed.steps != (steps := solved_steps(self.discount, self.dt)):
            changes["cutoff"] = steps * self.dt
        told = self.undelayed.rebuilt(**changes) if changes else self.undelayed
        return (
            _build(in_moves(told.definition, self.control_bounds, told.control_size)) if self.is_incremental else told
        )

    @cached_property
    def without_exit(self) -> Problem:
        """The same task with no `terminate`, which is what a plan is for."""
        return self if self.terminate is None else self.rebuilt(terminate=None, **{"g": 0} if self.is_endless else {})

    @cached_property
    def policy_layout(self) -> Layout:
        """Of the state of `fully_observed`."""
        return Layout(augmented=self.layout.size, last=self.control_dim * self.is_incremental)

    @cached_property
    def weights(self) -> np.ndarray:
        """(N,): what each step's cost counts for in J."""
        return read_only(weights(self.step_discount, self.steps))

    @cached_property
    def weights_with_tail(self) -> np.ndarray:
        """The same, where the last steps also stand for all the time after the cut-off."""
        return read_only(weights(self.step_discount, self.steps, with_tail=True))

    @property
    def time_ahead(self) -> float:
        """The seconds that count in J."""
        return 1 / self.discount if self.is_discounted else self.duration

    def clip_control(self, u: Numbers) -> Array:
        """The control as the environment applies it.

        Args:
            u: controls, shape (..., m), in the model's units.

        Returns:
            The controls within their limits, shape (..., m).
        """
        return clipped(u, self.control_bounds)

    def action_for(self, u: Numbers) -> Array:
        """The action that gives a control: itself, or under `choices` the index of the nearest one.

        Args:
            u: controls, shape (..., m), in the model's units.

        Returns:
            Shape (..., m), or (..., 1) for an index.
        """
        u = as_batch("u", u, self.control_dim)
        return u if self.choices is None else index_of(self.choices, u)

    @cached_property
    def u_scale(self) -> np.ndarray:
        """The size of a typical control: its limit, if it has one."""
        if self.definition.given_scale is not None and self.u_max is None:
            return self.definition.given_scale
        limit = np.abs(self.model.bounds).max(axis=0)
        limit = np.where(limit > 0, limit, 1.0)  # a control that is locked at zero
        typical = limit if np.isfinite(limit).all() else typical_control(self.definition)
        return read_only(np.where(limit < np.inf, limit, typical))

    @cached_property
    def control_size(self) -> np.ndarray:
        """The unit in which solvers try controls: `u_scale`, unless that is a limit far beyond any useful control."""
        if self.definition.given_scale is not None:
            return self.u_scale
        return read_only(np.maximum(control_size(self.definition, self.u_scale), self._halving[0]))

    @property
    def least_effort(self) -> float:
        """About what it costs to keep the constraint. Doing nothing may be free, and far from feasible."""
        return self._halving[1]

    @cached_property
    def _halving(self) -> tuple[np.ndarray, float]:
        return halving_a_violation(self.definition)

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

    def replace(self, **changes: Change) -> Problem:
        """A copy with some of the constructor's arguments changed, or some of a built-in system's constants.

        Args:
            **changes: the new values, by name.

        Returns:
            The new problem.

        Raises:
            ValueError: if a function fails, gives the wrong shape or is not finite at x0, or if arguments do not
                combine.
        """
        problem = self.origin.replace(self, changes) if self.origin else self.rebuilt(**changes)
        problem._check_the_starts()
        return problem

    def rebuilt(self, **changes: Change) -> Problem:
        """As `replace`, for the constructor's arguments alone, and with no tie to a built-in system.

        Args:
            **changes: the new values, by name.

        Returns:
            The new problem.

        Raises:
            ValueError: if a function fails, gives the wrong shape or is not finite at x0, or if arguments do not
                combine.
        """
        if self.fit is not None and changes.get("dt", self.dt) != self.dt:
            raise InputError(f"This model was fitted to steps of {self.dt:g} s. Fit another to change dt.")
        if self.fit is not None and any(changes.get(key, getattr(self, key)) != getattr(self, key) for key in _SCHEME):
            raise InputError("This model was fitted for its own integrator and substeps. Fit another to change them.")
        check_keywords(changes, self._arguments)
        changes = {"reconstruct": None} | changes if "observe" in changes else changes
        problem = _build(self._arguments | changes)
        if problem.discount != self.discount:
            check_rate(problem.discount, problem.dt, problem.is_discrete)
        return problem

    def fingerprint(self) -> dict[str, np.ndarray]:
        """Numbers that tell this task from another, including its functions' values at fixed states.

        Returns:
            A flat array for each part of the problem, by its name.
        """
        return fingerprint(self.definition, self.augmented.definition, self.control_bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle carries lambdas and a script's functions to other processes.
        arguments, origin, simulator = map(cloudpickle.dumps, (self._arguments, self.origin, self.simulator))
        return _rebuild, (arguments, self.settings, origin, simulator)

    def __repr__(self) -> str:
        sizes = f"n={self.state_dim}, m={self.control_dim}, v={self.noise_dim}"
        discount = f", discount={self.discount:g}" * self.is_discounted
        return f"Problem({self.name!r}, {sizes}, horizon={self.horizon:g}{discount}, dt={self.dt:g})"


_DEFAULTS: Any = Problem.__init__.__kwdefaults__
_OPTIONS = {name: default for name, default in _DEFAULTS.items() if name not in (*_AFFINE_ONLY, "g")}


def _build(arguments: dict[str, Any]) -> Problem:
    problem = object.__new__(Problem)
    problem._set_up(_OPTIONS | arguments)
    return problem


def _rebuild(arguments: bytes, settings: dict[str, Any] | None, origin: Any = None, simulator: Any = None) -> Problem:
    problem = _build(pickle.loads(arguments))
    vars(problem).update(settings=settings, origin=origin and pickle.loads(origin))
    vars(problem).update(simulator=simulator and pickle.loads(simulator))
    return problem
