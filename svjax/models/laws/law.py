"""What the sampler, the filters and the forecasts ask of a day's law.

The day's error is exp(h / 2) * z, where z has mean 0 and variance 1. A law may be a scale mixture,
with an inverse gamma tau for each day (Geweke 1993). The *shock*, which moves h under leverage, is
z standardized given tau. A law's parameters may be arrays, such as one value for each particle.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array

from svjax.models.parameter import Parameter
from svjax.numerics.namespace import namespace
from svjax.numerics.node import Node

Values = Any  # numbers or arrays, which broadcast against each other
Log = Callable[[Values], Values] | None  # a quicker logarithm, if that will do

_LARGEST = 1e65  # standardized error


class Standardized(NamedTuple):
    """A day's data, with its h taken out."""

    square: Values  # of z, with any offset
    z: Values = None  # None where only the square matters
    gap: Values = None  # the log of a realized measure, less h; None if no measure counts
    measured: Values = True  # whether this day's does

    def raised(self, x: Values, factor: Values = None) -> "Standardized":
        """For an h that is higher by x. `factor` is exp(-x / 2), if that is at hand."""
        factor = namespace(x).exp(-x / 2) if factor is None else factor
        z = None if self.z is None else self.z * factor
        gap = None if self.gap is None else self.gap - x
        return Standardized(self.square * factor**2, z, gap, self.measured)


class Sites(NamedTuple):
    """For a small change x in h: the log likelihood score * x - precision * x^2 / 2, and under
    leverage the day's shock, shock + shock_slope * x."""

    precision: Values
    score: Values
    shock: Values = None
    shock_slope: Values = None


class Side(NamedTuple):
    """The shock on one side of its mode: a normal density, times exp(log_weight)."""

    log_weight: Values
    mean: Values
    sd: Values


class Random(NamedTuple):
    """Sources of standard variates. A draw calls each at most once."""

    normal: Callable[[], Values]
    uniform: Callable[[], Values]
    gamma: Callable[[Values], Values]  # of a given shape

    @classmethod
    def of(cls, rng: np.random.Generator, count: int) -> "Random":
        return cls(
            lambda: rng.standard_normal(count),
            lambda: rng.random(count),
            lambda shape: rng.standard_gamma(shape, count),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Law(Node):
    """The class is a part of a model, which owns some parameters. An instance has their values."""

    title: ClassVar[str]  # in a message
    parameters: ClassVar[Mapping[str, Parameter]] = {}
    families: ClassVar[tuple[type, ...]] = ()  # of the prior that the model takes for it
    layer: ClassVar[int]  # a part is built on those of lower layers, and a model has one of each
    widths: ClassVar[Mapping[str, float]] = {}  # first sds of proposals, over the usual one
    is_plain: ClassVar[bool] = False  # given tau, the day is just a normal y
    normal_at: ClassVar[Mapping[str, float]] = {}  # the values at which a plain part is as none
    has_tau: ClassVar[bool] = False
    has_sides: ClassVar[bool] = False  # see `ErrorLaw.sides`; the draw of a repeat needs them
    needs_sign: ClassVar[bool] = False  # if not, the density depends on the squared error alone
    newton_steps: ClassVar[int] = 3  # in `conditional`
    is_of_errors: ClassVar[bool] = True  # y is x'beta + exp(h / 2) * z; if not, it has no `errors`

    @classmethod
    def on(cls, inner: Any, values: Mapping[str, Values]) -> "Law":
        """The law of the lower layers, with this part at these values."""
        raise NotImplementedError

    @classmethod
    def priors(cls, given: Any) -> dict[str, Any]:
        """Each parameter's, from what the model was given."""
        return dict.fromkeys(cls.parameters, given)

    @classmethod
    def start(cls, spread: Array, day: Standardized) -> dict[str, Values]:
        """For the days at a first guess of h. Two numbers within ±1 set the chains apart."""
        raise NotImplementedError

    @classmethod
    def completed(cls, given: Mapping[str, Values]) -> Mapping[str, Values]:
        """A user's values, with the defaults of those that were left out."""
        return given

    @property
    def errors(self) -> "ErrorLaw":
        """The law of z alone."""
        raise NotImplementedError

    @property
    def tau_shape(self) -> Values:
        """Of the gamma variate behind an observed day's tau; None if there is no tau."""
        tails = self.errors.tails
        return tails.tau_law(0.0, 1.0)[0] if tails.has_tau else None

    def take(self, index: np.ndarray) -> Self:
        """Some of the particles that it has values for."""
        return jax.tree.map(lambda each: each[index] if np.ndim(each) else each, self)

    def given(self, x: Values) -> Self:
        """For a day with this row of X, if that is more to it than a mean."""
        return self

    def at(self, y: Values, h: Values, realized: Values = None) -> Any:
        """The day that the other methods take, in NumPy. y is less its regression."""
        z = np.clip(y * np.exp(np.minimum(-h / 2, 300)), -_LARGEST, _LARGEST)
        return Standardized(z**2, z, None if realized is None else np.log(realized) - h)

    def shock_of(self, day: Standardized, gamma: Values) -> Values:
        """Under the gamma variate behind any tau."""
        return self.errors.held_shock(day, gamma)[0]

    def log_density(self, day: Standardized, h: Values, log: Log = None) -> Values:
        """Of the day's y, and of the log of its measure if it has one."""
        raise NotImplementedError

    def log_density_given(self, tau: Values, day: Standardized, h: Values) -> Values:
        """The same given tau, less `ErrorLaw.log_constant_given`."""
        raise NotImplementedError

    def sites(self, day: Standardized, gamma: Values = None, log: Log = None) -> Sites:
        """The shock's part needs z, and the `gamma` variate behind any tau, which it holds."""
        raise NotImplementedError

    def information(self, measured: Values) -> Values:
        """About what a day is expected to say of its h, given tau."""
        return self.errors.tails.of_shock.fisher_information

    @property
    def resolution(self) -> Values:
        """The sd to which a measure pins h down."""
        return np.inf

    def further_terms(self, day: Standardized) -> list[tuple[Values, Values]]:
        """Standard normal terms of the density beside that of z, each with its slope in z."""
        return []

    def draw_gap(self, z: Values, normal: Callable[[], Values]) -> Values:
        """The log of a measure less h, if there is one."""
        return None

    def conditional(self, day: Standardized, variance: Values) -> tuple[Values, Values]:
        """For a normal h, at whose mean `day` is: how far the day moves its mode, and by what
        factor its precision grows."""
        xp, half, errors = namespace(day.square, variance), variance / 2, self.errors
        # The normal case is Lambert's W, here in Winitzki's approximation.
        size = xp.logaddexp(0, xp.log(half * errors.folded(day) + 1e-300) + half)
        pull = size * (1 - xp.log1p(size) / (2 + size))
        shift, growth = xp.minimum(pull - half, variance * errors.tails.steepest), 1 + pull
        for _ in range(self.newton_steps):
            sites = self.sites(day.raised(xp.maximum(shift, -200)))
            growth = 1 + variance * sites.precision
            shift = shift + xp.clip((variance * sites.score - shift) / growth, -3, 3)
        return shift, growth


class ErrorLaw(Law):
    """The law of z = (v - a) / b, where v is a `Symmetric` w, stretched on each side of zero."""

    a: Values = 0.0
    b: Values = 1.0
    log_constant: Values  # of the density

    @property
    def errors(self) -> "ErrorLaw":
        return self

    @property
    def tails(self) -> "Symmetric":
        """The law of w."""
        raise NotImplementedError

    @property
    def of_shock(self) -> "ErrorLaw":
        return self

    @property
    def mode(self) -> Values:
        return -self.a / self.b

    def mirrored(self) -> "ErrorLaw":
        """The law of -z."""
        return self

    def stretch(self, z: Values) -> Values:
        """Of the side of the mode that z is on."""
        return 1.0

    def folded(self, day: Standardized) -> Values:
        """The square of the w behind z."""
        return day.square

    def folded_slopes(self, day: Standardized) -> tuple[Values, Values]:
        """Minus its slope in h, and its curvature."""
        return day.square, day.square

    def below(self, z: Values) -> np.ndarray:
        """The distribution function, in NumPy; as are the two that follow."""
        raise NotImplementedError

    def quantile(self, level: Values) -> np.ndarray:
        raise NotImplementedError

    def tail(self, z: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distribution function, the density, and the mean of max(z - error, 0)."""
        day = Standardized(z**2, z)
        below, density = self.below(z), np.exp(self.log_density(day, 0.0))
        part = self.tails.partial_mean(self.folded(day), density / self.b) * self.stretch(z) ** 2
        return below, density, (z - self.mode) * below + (part - self.a * (z >= self.mode)) / self.b

    def draw_shock(self, random: Random) -> Values:
        raise NotImplementedError

    def draw_tau(self, gamma: Callable[[Values], Values]) -> Values:
        """From its prior; None if there is none."""
        if not self.tails.has_tau:
            return None
        shape, rate = self.tails.tau_law()
        return rate / gamma(shape)

    def sides(self, rho: Values, eta: Values) -> list[Side]:
        """Of a shock that is normal on each side of its mode: its law given tomorrow's innovation.

        The weights are over the standard normal density of eta. One side stands for both.
        """
        raise NotImplementedError

    def log_innovation_ratio(self, rho: Array, eta: Array) -> Values:
        """Of a shock: the log density of tomorrow's innovation, over the standard normal's."""
        nodes, weights = np.polynomial.legendre.leggauss(160)  # on each side of the mode's kink
        z = self.mode + jnp.asarray(8 * np.append(nodes - 1, nodes + 1), eta.dtype)
        terms = self.log_density(Standardized(z**2, z), 0.0) + np.log(8 * np.tile(weights, 2))
        rest = 1 - rho**2
        misses = (eta[:, None] - rho[:, None] * z[None, :]) ** 2 / rest[:, None]
        found = logsumexp(terms.astype(eta.dtype)[None, :] - misses / 2, axis=1)
        return found + (eta**2 - jnp.log(rest)) / 2

    def log_density(self, day: Standardized, h: Values, log: Log = None) -> Values:
        return self.log_constant - 0.5 * h + self.tails.log_kernel(self.folded(day), log)

    def log_density_given(self, tau: Values, day: Standardized, h: Values) -> Values:
        square = self.folded(day) if tau is None else self.folded(day) / tau
        return self.tails.of_shock.log_kernel(square) - 0.5 * h

    def log_constant_given(self, tau: Values) -> Values:
        constant = self.tails.of_shock.log_constant + jnp.log(self.b)
        return constant if tau is None else constant - jnp.log(tau) / 2

    def sites(self, day: Standardized, gamma: Values = None, log: Log = None) -> Sites:
        (fall, bend), (pull, decay) = self.folded_slopes(day), self.tails.pull(self.folded(day))
        precision, score = pull * (bend - fall * (fall * decay)), pull * fall - 0.5
        precision = namespace(precision).maximum(precision, 0)
        if day.z is None or (gamma is None and self.tails.has_tau):
            return Sites(precision, score)
        shock, weight = self.held_shock(day, gamma)
        # tau falls with the error, if its gamma variate is held.
        given_way = (day.z - self.mode) * fall * decay if self.tails.has_tau else 0.0
        return Sites(precision, score, shock, weight * (given_way - day.z) / 2)

    def as_normal(self, z: Values) -> tuple[Values, Values]:
        """For Fisher scoring: a standard normal term that has the log density's slope in z, and
        that term's own slope."""
        tails, width = self.tails, self.stretch(z) / self.b
        pull, _ = tails.pull(self.folded(Standardized(z**2, z)))
        root = tails.location_information**0.5
        return 2 * pull / root * (z - self.mode) / width, root / width

    def tau_given(self, day: Standardized) -> tuple[Values, Values]:
        """(shape, rate): tau is the rate over a gamma variate of that shape."""
        return self.tails.tau_law(self.folded(day), 1.0)

    def held_shock(self, day: Standardized, gamma: Values) -> tuple[Values, Values]:
        """The shock under that gamma variate, and its slope in z given tau."""
        if not self.tails.has_tau:
            return day.z, 1.0
        ratio, shock = gamma / self.tau_given(day)[1], self.of_shock
        weight = namespace(ratio).sqrt(ratio) * (self.b / shock.b)
        return shock.mode + (day.z - self.mode) * weight, weight

    def from_shock(self, tau: Values) -> tuple[Values, Values]:
        """z is the first of these, plus the second times the shock."""
        return 0.0, 1.0 if tau is None else namespace(tau).sqrt(tau)

    def shock(self, z: Values, tau: Values) -> Values:
        shift, scale = self.from_shock(tau)
        return (z - shift) / scale


class Symmetric(ErrorLaw):
    """A law of w, given by functions of its square."""

    layer: ClassVar[int] = 0
    lift: Values = 0.0  # the log of the variance over the squared scale that suits most days
    steepest: Values = np.inf  # the largest slope of a day's log density in h
    fisher_information: Values  # about h
    location_information: Values = 1.0  # the same about the mean of a shock
    mean_size: Values  # of |w|

    @property
    def tails(self) -> "Symmetric":
        return self

    @property
    def of_shock(self) -> "Symmetric":
        return self

    def tau_law(self, square: Values = 0.0, count: Values = 0.0) -> tuple[Values, Values]:
        """Its shape and rate, given so many errors with this sum of squares."""
        raise NotImplementedError

    def log_kernel(self, square: Values, log: Log = None) -> Values:
        raise NotImplementedError

    def pull(self, square: Values) -> tuple[Values, Values]:
        """Minus the slope of that, and minus the slope of its log. They only shape proposals."""
        raise NotImplementedError

    def partial_mean(self, square: Values, density: Values) -> Values:
        """The integral of |w| over one tail, from where w has this square and density."""
        raise NotImplementedError
