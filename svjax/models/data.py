"""One series as the models see it, and the plain rule for its zeros."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from svjax.models.laws.law import Standardized
from svjax.models.repeats import Repeats
from svjax.numerics.recursions import Path, Scalar, delayed
from svjax.numerics.xla.hints import by_rows


class Data(NamedTuple):
    """One series. Unobserved days hold zeros."""

    y: Path
    observed: Bool[Array, " n"]
    X: Float[Array, "n k"] | None
    offset_root: Path  # the root of each day's offset, which is added to its squared error
    log_square: Path  # log(y^2 + offset_root^2)
    last: Int[Array, ""]  # forecasts start after this day
    length: Int[Array, ""] | None = None  # if set, later days are padding, and no part of the model
    repeats: Repeats | None = None  # days that may hide a small move, or have had no trading
    Z: Float[Array, "j n"] | None = None  # regressors of the log-variance; XLA is quicker by rows
    log_measure: Path | None = None  # of a realized variance
    measured: Bool[Array, " n"] | None = None  # the days on which that counts
    likelihood: Any = (
        None  # an SV's `DailyLikelihood`, if it is not that of y under the model's law
    )

    def residual(self, beta: Float[Array, " k"] | None) -> Path:
        if self.X is None or beta is None:
            return self.y
        return self.y - jnp.sum(self.X * beta[None, :], axis=1)

    def residual_log_square(self, beta: Float[Array, " k"] | None) -> Path:
        if beta is None:
            return self.log_square
        return _log_square(jnp.hypot(self.residual(beta), self.offset_root))

    def standardized(
        self, beta: Float[Array, " k"] | None, h: Path, *, signed: bool
    ) -> Standardized:
        factor = jnp.exp(-jnp.where(self.observed, h, 0) / 2)
        z = self.residual(beta) * factor
        if beta is None:
            square = jnp.exp(jnp.where(self.observed, self.log_square - h, 0))
        else:
            square = z**2 + (self.offset_root * factor) ** 2
        gap = None if self.log_measure is None else self.log_measure - h
        measured = None if gap is None else self.measured
        return Standardized(
            jnp.where(self.observed, square, 0), z if signed else None, gap, measured
        )

    def effect(self, gamma: Float[Array, " j"]) -> Path:
        assert self.Z is not None
        return jnp.matmul(gamma, self.Z, precision="highest")

    def rescaled(self, effect: Path) -> "Data":
        """With this taken off the log-variance of each day's error."""
        factor, repeats, own = jnp.exp(-effect / 2), self.repeats, self.likelihood
        return self._replace(
            y=self.y * factor,
            X=None if self.X is None else self.X * factor[:, None],
            offset_root=self.offset_root * factor,
            log_square=self.log_square - effect,
            repeats=repeats and repeats._replace(reach=repeats.reach * repeats.at_entries(factor)),
            log_measure=None if self.log_measure is None else self.log_measure - effect,
            likelihood=own and own.rescaled(effect),
        )

    @property
    def repeated(self) -> Bool[Array, " n"]:
        if self.repeats is None:
            return jnp.zeros_like(self.observed)
        return self.repeats.by_day

    @property
    def observations(self) -> Scalar:
        return jnp.sum(self.observed.astype(self.y.dtype))

    @property
    def days(self) -> Scalar | int:
        """How many days the model has, observed or not."""
        return len(self.y) if self.length is None else self.length.astype(self.y.dtype)

    @property
    def inner(self) -> Bool[Array, " n"]:
        """The days that have a tomorrow."""
        count = len(self.y) if self.length is None else self.length
        return jnp.arange(len(self.y), dtype=jnp.int32) < count - 1

    @property
    def linked(self) -> Bool[Array, " n"]:
        """The days whose error can move tomorrow's h."""
        return self.observed & self.inner

    def unpadded(self, values: Array) -> Array:
        """With zeros on the padding."""
        if self.length is None:
            return values
        real = jnp.arange(len(self.y), dtype=jnp.int32) < self.length
        return jnp.where(real, values, jnp.zeros_like(values))

    def total(self, values: Path) -> Scalar:
        return jnp.sum(jnp.where(self.observed, values, 0))

    def mean(self, values: Path) -> Scalar:
        """The mean over observed days, or zero if there is none."""
        return self.total(values) / jnp.maximum(self.observations, 1)


def make_data(
    y: Path,
    X: Float[Array, "n k"] | None = None,
    offset: Scalar | float | None = None,
    last: Int[Array, ""] | None = None,
    length: Int[Array, ""] | None = None,
    repeats: Repeats | None = None,
    Z: Float[Array, "n j"] | None = None,
    realized: Path | None = None,
) -> Data:
    """Mask NaN, and decide what an exact zero stands for, unless it is among the `repeats`.

    A zero has unbounded likelihood, so it is read as a return too small to record: half the
    smallest other |y|, and at least 1% of their geometric mean. In a regression, zeros and
    repeated values can leave residuals of zero, and get 1% of the typical change in y. An
    `offset` replaces both rules, and is added to the squared error on every day.

    A `realized` measure depends on the day's error, so it counts only where that is known.
    """
    observed = ~jnp.isnan(y)
    y, paired = jnp.where(observed, y, 0), observed & delayed(observed, False)
    change = jnp.where(paired, y - delayed(y, 0), 0)
    repeated = paired & (change == 0)
    if offset is not None:
        offset_root = jnp.full_like(y, jnp.sqrt(offset))
    elif X is not None:
        offset_root = jnp.where((y == 0) | repeated, _geometric_mean(change) / 100, 0)
    else:
        typical = _geometric_mean(y)
        smallest = jnp.min(jnp.where(y != 0, jnp.abs(y), typical))
        offset_root = jnp.where(y != 0, 0, jnp.maximum(smallest / 2, typical / 100))
    size = jnp.maximum(jnp.abs(y), offset_root) if offset is None else jnp.hypot(y, offset_root)
    data = Data(
        y=y,
        observed=observed,
        X=None if X is None else jnp.where(observed[:, None], X, 0),
        offset_root=offset_root,
        log_square=_log_square(size),
        last=jnp.asarray(len(y) - 1 if last is None else last, jnp.int32),
        length=length,
        repeats=repeats,
        Z=None if Z is None else by_rows(jnp.where(jnp.isnan(Z) & ~observed[:, None], 0, Z).T),
    )
    if realized is None:
        return data
    measured = (realized > 0) & observed & ~data.repeated
    return data._replace(log_measure=jnp.log(jnp.where(measured, realized, 1)), measured=measured)


def read_data(
    y: Float[Array, "*series n"],
    X: Float[Array, "*series n k"] | None = None,
    offset: Scalar | None = None,
    last: Int[Array, ""] | None = None,
    length: Int[Array, ""] | None = None,
    repeats: Repeats | None = None,
    Z: Float[Array, "*series n j"] | None = None,
    realized: Float[Array, "*series n"] | None = None,
) -> Data:
    """Of one series; or of a table with a row for each, as their data stacked."""
    make = make_data if y.ndim == 1 else jax.vmap(make_data, (0, 0, None, None, None, 0, 0, 0))
    return make(y, X, offset, last, length, repeats, Z, realized)


def _geometric_mean(values: Path) -> Scalar:
    """Of the sizes that are not zero; tiny if there is none."""
    count = jnp.sum(values != 0).astype(values.dtype)
    total = jnp.sum(jnp.log(jnp.where(values != 0, jnp.abs(values), 1)))
    return jnp.where(count > 0, jnp.exp(total / jnp.maximum(count, 1)), 1e-12)


def _log_square(size: Path) -> Path:
    """log(size^2) for size >= 0, kept finite at zero."""
    return 2 * jnp.log(jnp.maximum(size, jnp.finfo(size.dtype).tiny))
