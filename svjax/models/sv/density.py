"""Differentiable log likelihoods of the SV model: given the parameters, or given h."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from svjax.arguments.checks import Numbers, is_traced
from svjax.arguments.frames import as_pandas
from svjax.models.data import make_data
from svjax.models.kernel.given import (
    Given,
    Observed,
    Regressors,
    Series,
    as_arrays,
    as_measure,
    as_regressors,
    days_of,
    matched_measure,
)
from svjax.models.kernel.own_law import ones_for, state_law
from svjax.models.laws.law import Standardized
from svjax.models.laws.measured import Measured
from svjax.models.laws.own import OwnDay, OwnLaw, shape_under
from svjax.models.likelihood import Likelihood
from svjax.models.protocol import Draw, Flag
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.likelihood import IRREGULAR, LARGEST_ERROR
from svjax.models.sv.model import SV
from svjax.models.sv.own import SVWithLikelihood, refuse_with_a_likelihood
from svjax.models.sv.params import Params
from svjax.models.sv.priors import (
    OF_LAWS,
    PARAMETERS,
    is_one,
    law_of,
    parts_with,
    require_one_of_a_layer,
)
from svjax.models.sv.state import State
from svjax.numerics.node import cast
from svjax.numerics.priors import Fixed, Normal, require_within
from svjax.numerics.recursions import Parallel, Path, Scalar
from svjax.numerics.xla.meshes import sharded_by_compiler


def log_likelihood(
    y: Observed,
    *,
    mu: Numbers | None = None,
    phi: Numbers,
    sigma: Numbers,
    rho: Numbers | None = None,
    h0: Normal | float | None = None,
    Z: Regressors | None = None,
    gamma: Numbers | None = None,
    parallel_time: bool | None = None,
    realized: Series | None = None,
    missing: Series | None = None,
    **law: Numbers | None,
) -> Scalar:
    """log p(y | parameters), with h and tau integrated out. Works under jit, vmap and grad.

    Args:
        y: a series; for a regression, its residuals. Or a `Likelihood`.
        mu, phi, sigma, rho: numbers. For a random walk, pass phi=1 and no mu.
        h0: as in `SV`.
        Z, gamma: regressors of the log-variance, and their coefficients.
        parallel_time: as in `step`.
        realized: a measure of each day's variance. The density is then also of its logs.
        missing: a flag for each day without data, or False for none. A NaN on another day gives
            minus infinity. By default they are the NaNs of y, unless that is all NaN.
        law: the parameters of a day's law, such as `nu` or `skew`, or those of the `Likelihood`. A
            realized measure needs `realized_sd`; its others are zero unless given.

    Returns:
        A scalar. A `Likelihood` whose density jumps, or has two modes in h, is an error; under a
        transformation it gives NaN.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> value = svjax.log_likelihood(y, mu=-10, phi=0.98, sigma=0.2)
    """
    values, realized, possible = read_days(y, realized, missing)
    model = SV(h0=h0) if mu is not None else SV(phi=Fixed(1), h0=h0)
    own: dict[str, Array] = {}
    if isinstance(y, Likelihood):
        refuse_with_a_likelihood({"rho": rho})
        model = SVWithLikelihood.of(model, state_law(y))
        own, law = _own_values(y, law, values.dtype), {}
    params = checked_params(values.dtype, law, mu=mu, phi=phi, sigma=sigma, rho=rho)
    if (realized is None) != (params.realized_sd is None):
        raise ValueError("realized and realized_sd go together. Pass both, or neither.")
    Z, gamma = checked_effects(Z, gamma, values)
    given = Given(values, None, Z, 0.0, None, realized, days_of(y))  # a zero needs no rule here
    draw = params._replace(gamma=gamma).present() | own
    found = _log_likelihood(given, draw, cast(model, values.dtype), parallel_time)
    if isinstance(y, Likelihood) and not is_traced(found) and np.isnan(np.asarray(found)):
        raise ValueError(IRREGULAR)
    return jnp.where(possible, found, -jnp.inf)


@partial(jax.jit, static_argnames="parallel")
def _log_likelihood(given: Given, draw: Draw, model: SV, parallel: Parallel) -> Scalar:
    def integrate(given: Given, draw: Draw, model: SV) -> Scalar:
        found = model.joint_log_likelihood(draw, data := given.data(model, "small"), parallel)
        if not isinstance(model, SVWithLikelihood):
            return found
        return jnp.where(model.error_of_likelihood(draw, data) > LARGEST_ERROR, jnp.nan, found)

    return sharded_by_compiler(integrate, given, draw, model)


def _own_values(given: Likelihood, values: Draw, dtype: DTypeLike) -> dict[str, Array]:
    fixed = {name: prior.value for name, prior in given.priors.items() if isinstance(prior, Fixed)}
    if odd := sorted(set(values := fixed | dict(values)) ^ set(given.priors)):
        raise TypeError(
            f"This Likelihood needs a value for each of its parameters, and for no other: see "
            f"{odd[0]!r}. It has: {', '.join(given.priors) or 'none'}."
        )
    shapes = {name: shape_under(prior) for name, prior in given.priors.items()}
    return {k: jnp.broadcast_to(jnp.asarray(values[k], dtype), shapes[k]) for k in shapes}


def log_likelihood_given_h(
    y: Observed,
    state: State | Series,
    *,
    realized: Series | None = None,
    missing: Series | None = None,
) -> Scalar:
    """log p(y | h), which is differentiable in y and in h.

    Args:
        y: the residuals of your own mean. Or a `Likelihood`, whose parameters are the state's.
        state: a path h, or a whole state, whose tau, law and leverage then count too.
        realized: the state's measure, if it has one. That depends on y, so its density is added.
        missing: as in `log_likelihood`. A state knows them: they are the NaNs of its last y.

    Returns:
        A scalar.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> slopes = jax.grad(svjax.log_likelihood_given_h)(y, state)
    """
    h = state.h if isinstance(state, State) else jnp.asarray(state)
    shape = np.shape(ones_for(y) if isinstance(y, Likelihood) else y)
    if len(shape) == 1 and h.shape != shape:
        raise ValueError(f"h must have the shape of y, {shape}; got {h.shape}.")
    known, given = state.tuning.report if isinstance(state, State) else None, y
    y, realized, possible = read_days(y, realized, missing, known and known.missing > 0)
    if isinstance(given, Likelihood):
        drawn = state.params if isinstance(state, State) else Params()
        own = {name: getattr(drawn, name) for name, _ in drawn.own}
        own_law = OwnLaw(state_law(given), _own_values(given, own, y.dtype))
        days = own_law.log_density(OwnDay(given.data, h.astype(y.dtype)))
        return jnp.sum(jnp.where(jnp.isnan(y), 0, days))
    params, tau = (state.params, state.tau) if isinstance(state, State) else (None, None)
    law = law_of({} if params is None else params._ours())
    if (realized is not None) != isinstance(law, Measured):
        raise ValueError("Pass realized if the state is for a realized measure, and only then.")
    data = make_data(y, offset=0.0, realized=realized)
    z = data.y * jnp.exp(-h / 2)
    gap = None if data.log_measure is None else data.log_measure - h
    day = Standardized(z**2, z, gap, data.measured)
    if not isinstance(state, State):
        return jnp.where(possible, data.total(law.log_density(day, h)), -jnp.inf)
    days = days_given_tau(state.params, day, h, state.h_base, tau)
    if (tomorrow := _tomorrow(state.params, state.h_base)) is not None:
        days -= law.errors.of_shock.log_innovation_ratio(*tomorrow)
    return jnp.where(possible, data.total(days), -jnp.inf)


def checked_params(dtype: DTypeLike, law: Draw, **values: Any) -> Params:
    """`values` are those of the dynamics, which without a mu are a random walk."""
    if unknown := sorted(set(law) - set(OF_LAWS)):
        raise TypeError(f"{unknown[0]!r} is no argument here. A law has {', '.join(OF_LAWS)}.")
    require_one_of_a_layer(parts := parts_with(law))
    for part in parts.values():
        values |= part.completed({k: law[k] for k in part.parameters if law.get(k) is not None})
    walks = values["mu"] is None
    if walks != is_one(values["phi"]) and not isinstance(values["phi"], jax.core.Tracer):
        raise ValueError("A random walk has phi=1 and no mu; any other phi needs a mu.")
    for name, value in values.items():
        if not (walks and name == "phi"):
            require_within(name, value, *PARAMETERS[name])
        if value is not None and jnp.ndim(value):
            raise ValueError(f"{name} must be one number. For several values, use jax.vmap.")
    return cast(Params(**values), dtype)


def checked_effects(
    Z: Regressors | None, gamma: Numbers | None, like: Path
) -> tuple[Array | None, Array | None]:
    if (Z is None) != (gamma is None):
        raise ValueError("Z and gamma go together. Pass both, or neither.")
    if (Z := as_regressors(Z, like, "Z")) is None:
        return None, None
    if gamma is None or np.shape(gamma) not in ((), Z.shape[1:]):
        raise ValueError(f"gamma must have an entry for each of Z's {Z.shape[1]} columns.")
    return Z, jnp.broadcast_to(jnp.asarray(gamma, like.dtype), Z.shape[1:])


def read_days(
    y: Observed, realized: Series | None, missing: Series | None, excused: Array | None = None
) -> tuple[Array, Array | None, Flag]:
    """y with NaN on the missing days; its measure; and whether all other days are numbers.

    A NaN that came from a parameter must not pass for a missing day, whose density is one. Without
    flags, y may be NaN on the `excused` days; or if those are unknown, on any days but all.
    """
    if isinstance(y, Likelihood):  # it alone says what a NaN in its data is
        refuse_with_a_likelihood({"realized": realized})
        y, excused = ones_for(y), None
    found, _ = as_arrays(y, None)
    measure, lacks = as_measure(matched_measure(realized, y), found), ~jnp.isfinite(found)
    if missing is not None:
        excused = as_flags(missing, len(found))
        lacks |= excused
    elif excused is None:
        excused = jnp.isnan(found) & ~lacks.all()
    return jnp.where(lacks, jnp.nan, found), measure, ~jnp.any(lacks & ~excused)


def as_flags(missing: Series, days: int) -> Bool[Array, " n"]:
    flags = jnp.asarray(missing if is_traced(missing) else np.asarray(as_pandas(missing)))
    if flags.shape not in ((), (days,)) or flags.dtype != bool:
        raise ValueError(
            f"missing must hold True or False for each of the {days} days, as np.isnan(y) does; "
            f"got {flags.dtype} of shape {flags.shape}."
        )
    return jnp.broadcast_to(flags, days)


def days_given_tau(
    params: Params, day: Standardized, h: Path, base: Path, tau: Path | None
) -> Path:
    """Each day's log density given h and tau; under leverage, with that of tomorrow's innovation
    over the standard normal's."""
    law = law_of(params.present())
    days = law.log_density_given(tau, day, h) + law.errors.log_constant_given(tau)
    if (tomorrow := _tomorrow(params, base)) is None:
        return days
    (rho, eta), shock = tomorrow, law.errors.shock(day.z, tau)
    return days + norm.logpdf(eta, rho * shock, jnp.sqrt(1 - rho**2)) - norm.logpdf(eta)


def _tomorrow(params: Params, base: Path) -> tuple[Path, Path] | None:
    """Under leverage: each shock's correlation with tomorrow's innovation, and that innovation."""
    dynamics, linked = Dynamics.of(params.present()), jnp.arange(len(base)) < len(base) - 1
    if not dynamics.has_leverage:
        return None
    return dynamics.correlation(linked), dynamics.next_innovations(base, linked)
