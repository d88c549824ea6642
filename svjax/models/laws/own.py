"""A user's own law: the function and the priors of a `Likelihood`, without its data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from svjax.models.laws.law import Law, Log, Sites, Values
from svjax.models.laws.layout import Layout
from svjax.models.parameter import CORRELATION, POSITIVE, REAL, Parameter
from svjax.numerics import priors
from svjax.numerics.namespace import namespace
from svjax.numerics.node import Node, Uncast, select
from svjax.numerics.slopes import nan_as_zero_density
from svjax.numerics.xla.meshes import varying_like

SUPPORTS: dict[type, Parameter] = {
    **dict.fromkeys([priors.Normal, priors.MultivariateNormal, priors.Fixed], REAL),
    **dict.fromkeys([priors.Gamma, priors.InverseGamma], POSITIVE),
    **dict.fromkeys([priors.Exponential, priors.ChiSquared], POSITIVE),
    priors.Beta: CORRELATION,
}
# The names of h's own model, of a posterior's axes, and of the members of `Params`.
_TAKEN = "mu phi sigma sigma2 rho gamma h h0 h_last h_base tau latent day"
_TAKEN += " chain draw series time coef effect present own support"
IMPOSSIBLE = -1e9  # in NumPy, where weights are scaled by the largest
_TRIED_SDS = np.array([0, 1, -1, 2, -2, 4, -4, 8, -8, 16, -16, 64, -64])
_MOST_ROUNDS = 60


def check_prior(name: str, prior: Any) -> None:
    if name in _TAKEN.split() or name.startswith("_"):
        raise ValueError(f"svjax has its own use for the name {name!r}. Rename that parameter.")
    if type(prior) not in SUPPORTS:
        raise TypeError(
            f"A keyword of Likelihood is a parameter, so {name} needs a prior: one of "
            f"{', '.join(each.__name__ for each in SUPPORTS)}; got {prior!r}. Pass a known value "
            "as Fixed(value), or as a further argument."
        )


def shape_under(prior: Node) -> tuple[int, ...]:
    fields = [value for name, value in prior.fields().items() if name != "cov"]
    return np.broadcast_shapes(*map(np.shape, fields))


@dataclass(frozen=True)
class Code:
    """What decides a trace. A fit that was loaded has no functions."""

    name: str
    parameters: tuple[str, ...]
    log_density: Callable[..., Any] | None = None
    draw: Callable[..., Any] | None = None
    layout: Layout | None = None
    checksum: str = ""  # under `sample`; it changes with what the function closes over


@dataclass(frozen=True, eq=False, repr=False)
class Stated(Node):
    """The part of a model that a `Likelihood` is."""

    given: tuple[Any, ...]  # the priors, in the order of the code's parameters
    arguments: Uncast
    code: Code

    static_fields: ClassVar[tuple[str, ...]] = ("code",)

    @property
    def priors(self) -> dict[str, Any]:
        return dict(zip(self.code.parameters, self.given, strict=True))

    @property
    def layout(self) -> Layout:
        if self.code.layout is None:
            raise ValueError(
                f"This needs the function {self.code.name}, and a saved fit holds no code. Pass "
                "its Likelihood again: svjax.load(path, likelihood)."
            )
        return self.code.layout

    def require_draw(self, purpose: str) -> None:
        if self.layout and self.code.draw is None:
            raise ValueError(
                f"{purpose} a way to draw a day's y. Give the Likelihood draw=, a function "
                "draw(key, h, *arguments, **parameters)."
            )

    @property
    def draws_from_the_day(self) -> bool:
        return self.code.draw is not None and "day" in inspect.signature(self.code.draw).parameters

    def __str__(self) -> str:
        return ", ".join([self.code.name, *(f"{k}={v!r}" for k, v in self.priors.items())])

    def __repr__(self) -> str:
        return f"Likelihood({self}{f', checksum {self.code.checksum}' * bool(self.code.checksum)})"


class OwnDay(NamedTuple):
    """A day's data, at some h."""

    data: PyTree
    h: Values

    def raised(self, x: Values, factor: Values = None) -> "OwnDay":
        return OwnDay(self.data, self.h + x)


def _also_in_numpy(method: Callable[..., Any]) -> Callable[..., Any]:
    """The user's function is in JAX, so NumPy arrays go through a compiled form of the method."""
    compiled = jax.jit(method)

    @wraps(method)
    def call(law: "OwnLaw", day: OwnDay, *others: Any) -> Any:
        if namespace(day.h) is jnp:
            return method(law, day, *others)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(law, day, *others))

    return call


@dataclass(frozen=True, eq=False, repr=False)
class OwnLaw(Law):
    stated: Stated
    values: Mapping[str, Values]
    known: Values = None  # the numbers of the coming day's data, but for its y

    title: ClassVar[str] = "a Likelihood"
    layer: ClassVar[int] = 0
    is_of_errors: ClassVar[bool] = False

    @classmethod
    def start(cls, spread: Array, day: Any) -> dict[str, Values]:
        return {}

    def under(self, values: Mapping[str, Values]) -> Self:
        return replace(self, values={name: values[name] for name in self.stated.code.parameters})

    def take(self, index: np.ndarray) -> Self:
        return replace(self, values={name: each[index] for name, each in self.values.items()})

    def given(self, x: Values) -> Self:
        return replace(self, known=x)

    def at(self, y: Values, h: Values, realized: Values = None) -> OwnDay:
        return OwnDay(self.stated.layout.joined(y, self.known), h)

    def shock_of(self, day: Any, gamma: Values) -> Values:
        return 0.0

    @property
    def tau_shape(self) -> None:
        return None

    def log_density(self, day: Any, h: Values = None, log: Log = None) -> Values:
        """At the day's own h."""
        found = self._log_density(day)
        return found if namespace(found) is jnp else np.maximum(found, IMPOSSIBLE)

    @_also_in_numpy
    def _log_density(self, day: OwnDay) -> Array:
        one = partial(_log_density, self.stated.code.log_density)
        return varying_like(self._for_each(one, day), day.h)

    def with_slope(self, day: OwnDay) -> tuple[Array, Array]:
        """The log density, and its slope in h, which is zero where there is none."""
        return jax.jvp(
            lambda h: self._log_density(OwnDay(day.data, h)), (day.h,), (jnp.ones_like(day.h),)
        )

    def sites(self, day: Any, gamma: Values = None, log: Log = None) -> Sites:
        slope, bend = jax.jvp(
            lambda h: self.with_slope(OwnDay(day.data, h))[1], (day.h,), (jnp.ones_like(day.h),)
        )
        return Sites(jnp.where(jnp.isfinite(bend), jnp.maximum(-bend, 0), 0), slope)

    @_also_in_numpy
    def conditional(self, day: Any, variance: Values) -> tuple[Values, Values]:
        """By Newton's method from the best of a few points. A step that loses is shortened."""

        def height(x: Array) -> Array:
            return self._log_density(day.raised(x)) - x**2 / (2 * variance)

        def improve(search: tuple) -> tuple:
            rounds, x, top, share, _ = search
            precision, score, *_ = self.sites(day.raised(x))
            growth = 1 + variance * precision
            step = share * jnp.clip((variance * score - x) / growth, -3, 3)
            gains = (new := height(x + step)) >= top
            far = jnp.any(step**2 * growth > 1e-3 * variance)
            x, top = select(gains, (x + step, new), (x, top))
            return jnp.where(far, rounds - 1, 0), x, top, jnp.where(gains, 1, share / 3), growth

        sd = jnp.sqrt(variance) + jnp.zeros_like(day.h)
        heights = lax.map(lambda sds: height(sds * sd), jnp.asarray(_TRIED_SDS, sd.dtype))
        x = jnp.asarray(_TRIED_SDS, sd.dtype)[heights.argmax(axis=0)] * sd
        start = jnp.int32(_MOST_ROUNDS), x, heights.max(axis=0), *[jnp.ones_like(x)] * 2
        _, x, _, _, growth = lax.while_loop(lambda search: search[0] > 0, improve, start)
        return x, growth

    def draw_y(self, rng: np.random.Generator, h: np.ndarray) -> np.ndarray:
        """NaN if the user gave no way to."""
        if self.stated.code.draw is None:
            return np.full(h.shape, np.nan)
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        if np.isnan(y := self._drawn(self.at(np.float64(0), h), seed)).any():
            raise ValueError(
                f"draw gave NaN, as at h={h[np.isnan(y)][0]:.3g}. It must give a number."
            )
        return y

    @_also_in_numpy
    def _drawn(self, day: OwnDay, seed: Array) -> Array:
        stated, key = self.stated, jax.random.wrap_key_data(seed, impl="threefry2x32")

        def one(h: Array, data: PyTree, arguments: tuple, values: dict, index: Array) -> Array:
            values = values | ({"day": data} if stated.draws_from_the_day else {})
            drawn = stated.code.draw(jax.random.fold_in(key, index), h, *arguments, **values)  # type: ignore[misc]
            return stated.layout.y_of(drawn).astype(h.dtype)

        return self._for_each(one, day, jnp.arange(day.h.size).reshape(day.h.shape))

    def _for_each(self, function: Callable[..., Array], day: OwnDay, *more: Array) -> Array:
        """`function(h, data, arguments, values, *more)` for one day and one draw, broadcast."""
        stated = self.stated
        data, values = jax.tree.leaves(day.data), [self.values[name] for name in stated.priors]
        ranks = [0, *map(len, stated.layout.shapes), *(len(shape_under(p)) for p in stated.given)]
        axes = [
            f"({','.join(f'a{array}_{axis}' for axis in range(rank))})"
            for array, rank in enumerate(ranks + [0] * len(more))
        ]

        def one(h: Array, *leaves: Array) -> Array:
            own = stated.layout.tree.unflatten(leaves[: len(data)])
            named = dict(zip(stated.priors, leaves[len(data) :], strict=False))
            return function(h, own, stated.arguments.values, named, *leaves[len(ranks) - 1 :])

        with jax.numpy_rank_promotion("allow"):
            return jnp.vectorize(one, signature=f"{','.join(axes)}->()")(
                day.h, *data, *values, *more
            )


def _log_density(function: Any, *given: PyTree) -> Array:
    leaves, tree = jax.tree.flatten(given)

    def of_leaves(leaves: list[Array]) -> Array:
        h, day, arguments, values = jax.tree.unflatten(tree, leaves)
        return jnp.asarray(function(h, day, *arguments, **values), h.dtype)

    return nan_as_zero_density(of_leaves, leaves)
