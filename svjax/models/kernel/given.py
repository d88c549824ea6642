"""The data that a user hands to the kernel: checked, and with their repeats found."""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from svjax.arguments.checks import is_traced
from svjax.arguments.frames import as_pandas, on_the_days_of
from svjax.models.data import Data, make_data
from svjax.models.kernel.own_law import ones_for, require_density
from svjax.models.laws.measured import NOT_NEGATIVE
from svjax.models.likelihood import Likelihood
from svjax.models.protocol import Draw, JointModel, KernelModel, Options, Sizes
from svjax.models.regression import refuse_a_constant
from svjax.models.repeats import Repeats, find_moves, listed, reaches, reads_repeats
from svjax.models.sv.own import SVWithLikelihood, refuse_with_a_likelihood
from svjax.numerics.recursions import advanced, delayed

# Whatever NumPy reads as an array will do, such as a list or a pandas object.
Series = Float[ArrayLike, " n"] | npt.ArrayLike
Observed = Series | Likelihood
Regressors = Float[ArrayLike, "n k"] | npt.ArrayLike


class Given(NamedTuple):
    """For a joint model, y and X have a first axis of series."""

    y: Float[Array, "*series n"]
    X: Float[Array, "*series n k"] | None
    Z: Float[Array, "n j"] | None
    offset: float | None
    repeats: Repeats | None  # None if there are none, or if y is traced
    realized: Float[Array, " n"] | None = None
    days: PyTree = None  # the data of a `Likelihood`; y then holds only ones

    @property
    def sizes(self) -> Sizes:
        columns = (0 if each is None else each.shape[-1] for each in (self.X, self.Z))
        return Sizes(self.y.size // self.y.shape[-1], self.y.shape[-1], *columns)

    def data(self, model: KernelModel, zeros: str) -> Data:
        """Where the model does not draw the repeats, those that come in runs are stale."""
        if self.y.ndim == 2:
            return jax.vmap(lambda series: series.data(model, zeros))(self)
        (y, X, Z, offset, repeats, realized, days), drawn = self, model.draws_repeats
        if isinstance(model, SVWithLikelihood):
            return model.with_days(make_data(y, Z=Z), days)
        if zeros == "missing":
            y = jnp.where(find_moves(y, X is not None).repeated, jnp.nan, y)
        elif zeros == "auto" and repeats is None:
            moves = find_moves(y, X is not None)
            repeats = Repeats(reaches(moves))
            y = y if drawn else jnp.where(_in_runs(moves.repeated), jnp.nan, y)
        return make_data(y, X, offset, repeats=repeats, Z=Z, realized=realized)


class Extras(NamedTuple):
    """What may come with y."""

    X: Regressors | None = None
    Z: Regressors | None = None
    offset: float | None = None
    realized: Series | None = None


def read_arrays(y: Observed, model: KernelModel, options: Options, extras: Extras) -> Given:
    if isinstance(y, Likelihood):
        zeros = None if options.zeros == "small" else options.zeros
        refuse_with_a_likelihood(extras._asdict() | {"Z": None, "zeros": zeros})
        ones = ones_for(y)
        require_density(cast(SVWithLikelihood, model), y.data, np.ones(ones.shape, ones.dtype))
        return Given(ones, None, as_regressors(extras.Z, ones, "Z"), None, None, None, y.data)
    if model.joint:
        return _read_table(y, cast(JointModel, model), extras)
    realized, (y, X) = matched_measure(extras.realized, y), as_arrays(y, extras.X)
    return Given(
        y, X, as_regressors(extras.Z, y, "Z"), extras.offset, None, as_measure(realized, y)
    )


def days_of(y: Observed) -> PyTree:
    return y.data if isinstance(y, Likelihood) else None


def read_series(
    y: Observed, model: KernelModel, options: Options, extras: Extras
) -> tuple[Given, Options]:
    """A y that is known now is searched now, so that the step carries only what it needs."""
    given, plain = read_arrays(y, model, options, extras), replace(options, zeros="small")
    if given.days is not None:
        return given, plain
    if not is_traced(y) and np.isnan(np.asarray(as_pandas(y), float)).all():
        raise ValueError(
            "y is NaN on every day. If it holds residuals, look for a NaN in the mean."
        )
    if not reads_repeats(options.zeros, options.exact, given.offset):
        return given, options if options.zeros == "missing" else plain
    if is_traced(y) or not model.draws_repeats:
        return given, options
    moves = find_moves(np.asarray(as_pandas(y), given.y.dtype), given.X is not None)
    if not moves.repeated.any():
        return given, plain
    repeats = jax.tree.map(lambda each: each[0], listed(reaches(moves)[None]))
    return given._replace(repeats=repeats), options


def _read_table(table: Series, model: JointModel, extras: Extras) -> Given:
    y = _as_floats(table, "y")
    model.validate_series(y.shape[1] if y.ndim == 2 and y.size else 1, extras.offset)
    model.validate_effects(int(extras.Z is not None), {})
    if (X := extras.X) is None:
        return Given(y.T, None, None, None, None)
    X = X if isinstance(X, str) else _as_floats(X, "X")
    each: Any = X if np.ndim(X) == 3 else [X] * y.shape[1]
    if len(each) != y.shape[1]:
        raise ValueError(
            f"X must have shape (days, k) or ({y.shape[1]}, days, k); got {np.shape(X)}."
        )
    stacked = jnp.stack([_checked_regressors(*pair, "X") for pair in zip(each, y.T, strict=True)])
    return Given(y.T, stacked, None, None, None)


def _in_runs(repeated: Bool[Array, " n"]) -> Bool[Array, " n"]:
    return repeated & (delayed(repeated, False) | advanced(repeated, False))


def as_arrays(y: Series, X: Regressors | None) -> tuple[Array, Array | None]:
    """Check shapes, and values too unless they are traced."""
    y = _as_floats(y, "y")
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"y must be one series of shape (n,), got {y.shape}. For several, use jax.vmap "
            "or FactorSV."
        )
    return y, as_regressors(X, y, "X")


def matched_measure(realized: Series | None, y: Observed) -> Any:
    """On the days of y, where both have labels."""
    if not (hasattr(realized, "reindex") and hasattr(y, "reindex")):
        return realized
    return on_the_days_of(realized, cast(Any, y).index)


def as_measure(realized: Series | None, y: Array) -> Array | None:
    if realized is None:
        return None
    found = _as_floats(realized, "realized").astype(y.dtype)
    if found.shape != y.shape:
        raise ValueError(
            f"realized must have a value for each day of y, so the shape {y.shape}; got "
            f"{found.shape}. Returns have one row fewer than their prices."
        )
    if not is_traced(realized) and (negative := np.asarray(as_pandas(realized)) < 0).any():
        raise ValueError(f"realized is negative on day {negative.argmax()}. {NOT_NEGATIVE}")
    return found


def as_regressors(X: Regressors | None, y: Array, name: str) -> Array | None:
    return None if X is None else _checked_regressors(X, y, name)


def _checked_regressors(X: Regressors, y: Array, name: str) -> Array:
    if isinstance(X, str):
        raise TypeError(f"The step takes {name} as an array; shorthands are for svjax.sample.")
    X = _as_floats(X, name).astype(y.dtype)
    if X.ndim != 2 or len(X) != len(y):
        raise ValueError(
            f"{name} must have shape ({len(y)}, k), a row for each day; got {X.shape}."
        )
    if not is_traced((y, X)) and np.isnan(np.asarray(X)[~np.isnan(np.asarray(y))]).any():
        raise ValueError(
            f"{name} holds NaN on a day when y is observed. Fill it, or set y to NaN there."
        )
    return X


def check_effects(Z: Regressors | None, model: KernelModel, start: Draw) -> None:
    """As far as can be told: a traced Z shows only its shape."""
    Z = as_pandas(Z)
    model.validate_effects(0 if Z is None else np.shape(Z)[-1], start)
    if Z is None or is_traced(Z) or {"mu", "gamma"} & set(model.fixed()):
        return
    values = np.asarray(Z, float)
    values = values[~np.isnan(values).any(axis=1)]
    refuse_a_constant(values, range(values.shape[1]), 1e-6)  # Z may be in float32


def kept(y: Observed) -> Observed:
    """A y to close over: a copy, which stays known even inside a jit."""
    return y if is_traced(y) or isinstance(y, jax.Array | Likelihood) else np.array(as_pandas(y))


def _as_floats(values: Any, name: str) -> Array:
    if isinstance(values, Likelihood):
        raise TypeError(
            f"{name} must hold numbers. A Likelihood can only stand for the y of an SV."
        )
    if not is_traced(values):
        host = np.asarray(as_pandas(values))
        if host.dtype.kind not in "iufb":
            raise TypeError(f"{name} must hold numbers, got {host.dtype}.")
        if np.isinf(host).any():
            raise ValueError(f"{name} holds inf. Correct it, or mark the day as missing with NaN.")
        values = values if isinstance(values, jax.Array) else host
    values = jnp.asarray(values)
    return values if values.dtype in (jnp.float32, jnp.float64) else values.astype(float)
