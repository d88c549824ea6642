"""What the driver and the results need from a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from svjax.models.data import Data
from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import Law
from svjax.models.parameter import Parameter
from svjax.models.repeats import Spells
from svjax.numerics.recursions import Parallel, Scalar

Draw = Mapping[str, Any]  # parameter name -> value, for one draw or an array of them
Acceptance = dict[str, Scalar]
Flag = Bool[Array, ""]
Shapes = dict[str, tuple[int, ...]]
ChainState = Any  # a pytree, whose class is the model's own
Sampler = str | Callable[[Any], Any]  # a name, or a move

SCALARS = 11  # in a draw of one series, roughly: parameters, forecast origin and acceptance rates
SETTLING_STEPS = 30  # the first steps of a burn-in, in which getting near the posterior is all


@dataclass(frozen=True)
class Options:
    """The choices that shape a compiled transition. Models ignore those that they lack."""

    sampler: Sampler = "auto"
    exact: bool = True
    parallel_time: Parallel = None
    zeros: str = "small"  # for a step, which may be asked to find the repeats by itself
    window: int | None = None  # so many days hold all the data, in a series that starts late


class Sizes(NamedTuple):
    """Of the data that are fitted as one model."""

    series: int
    days: int
    coefficients: int  # the columns of X
    effects: int  # those of Z


class Scale(NamedTuple):
    """What the default priors take from the data, so that they depend on no unit."""

    unit: Float[np.ndarray, "*series"]  # the usual size of an error
    root: Float[np.ndarray, "*series k k"] | None  # of the precision of beta, if there is an X


class Record(NamedTuple):
    """What is kept of one state."""

    parameters: dict[str, Array]
    latent: dict[str, Array]  # h, each day's log-variance, and any others; a user's sweep has none
    next_mean: Scalar | None = None  # tomorrow's log-variance, less z'gamma, is normal with these
    next_sd: Scalar | None = None
    spells: Spells | None = None  # if the data have repeats


class Model(Protocol):
    """What the driver needs. A model inherits what it has nothing to say to."""

    joint: ClassVar[bool] = False  # y is a table, and its data are those of its series, stacked

    @property
    def draws_repeats(self) -> bool:
        """If not, its data come with the likely stale days masked."""
        return False

    @property
    def skips_early_days(self) -> bool:
        """Whether a transition takes `Options.window`."""
        return False

    def fields(self) -> dict[str, Any]:
        """The priors by name."""

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        """Raise if the options, the number of regressors or the starting values do not suit."""
        return None

    def validate_effects(self, count: int, start: Draw) -> None:
        """The same for the number of columns in Z."""
        if count:
            raise ValueError(f"{type(self).__name__} takes no Z. Leave it out, or use SV.")

    def with_measure(self, given: bool) -> Self:
        """The model for data that have a realized measure, or lack one. Raise if there is none."""
        if given:
            raise ValueError(
                f"{type(self).__name__} takes no realized measure. Leave out realized, or use SV."
            )
        return self

    def with_scale(self, scale: Scale) -> Self:
        """With the priors that were left to the data."""
        return self

    def prepared(self, data: Data) -> Data:
        """The driver's data, as the other methods take them."""
        return data

    def settles_quickly(self, options: Options, sizes: Sizes) -> bool:
        """Whether a brief burn-in is known to be enough."""
        return False

    def calls_libraries(self, data: Data, options: Options) -> bool:
        """Whether a step may call one, such as LAPACK. If not, it is one piece of native code."""
        return True

    def minimum_observations(self, coefficients: int) -> int:
        """How many observed days make the posterior proper."""
        return 0

    def parameter_names(self) -> list[str]:
        """The parameters other than beta and gamma, in the order in which they are shown."""
        return []

    def fixed(self) -> dict[str, Any]:
        """The parameters that are not sampled, with their values."""
        return {}

    def footprint(self, series: int, coefficients: int) -> tuple[int, int]:
        """About how many numbers a lane's draw has, and how many paths its record."""
        return SCALARS + coefficients, 1

    def start_shapes(self, sizes: Sizes) -> Shapes:
        """Of the starting values that are not single numbers."""
        return {}

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> ChainState:
        """A first state from the given values; `spread`, within ±1, sets the chains apart."""

    def restart(self, state: ChainState, data: Data, parallel: Parallel) -> ChainState:
        """A first state for new data, given the last state of a run on similar data."""
        return self.start(data, jnp.zeros(2, data.y.dtype), {}, parallel)

    def transition(
        self, state: ChainState, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[ChainState, Acceptance]:
        """One Markov step. It leaves the posterior invariant, unless the chain is `settling`."""

    def adapt(self, state: ChainState, data: Data, wanted: Flag) -> ChainState:
        """End a step. Tune the proposals if that is `wanted`, as it is during a burn-in."""
        return state

    def record(self, state: ChainState, data: Data, parallel: Parallel) -> Record: ...


@runtime_checkable
class KernelModel(Model, Protocol):
    """What `init` and `step` need besides. The state has a `tuning`, which counts its burn-in."""

    state_type: ClassVar[type]

    def shape_of(self, state: ChainState) -> tuple[int, ...]:
        """Of the data that the state is for, with the days last."""

    def mismatch(self, state: ChainState, X: Array | None, Z: Array | None) -> str | None:
        """A part that the state has and the model lacks, or the other way round."""

    def pinned(self, state: ChainState) -> ChainState:
        """With the fixed parameters at their values."""


class JointModel(Model, Protocol):
    """A model of several series at once."""

    def validate_series(self, count: int, offset: object = None) -> None:
        """Raise if it does not take so many series, or the offset."""


@singledispatch
def adapted(state: ChainState) -> ChainState:
    """`Model.adapt`, where no model is at hand. A kernel model registers its class of state."""
    raise TypeError(f"adapt takes a state from svjax.init, got {type(state).__name__}.")


class SeriesModel(Model, Protocol):
    """A model of y_t = x_t'beta + exp(h_t / 2) * error_t, with errors of variance one.

    If the parameters include `gamma`, h_t is z_t'gamma plus a base, and `next_law` is the base's.
    """

    def law(self, draw: Draw) -> Law:
        """Of a day's data, given its h."""
        return Gaussian()

    def next_law(
        self, draw: Draw, h: np.ndarray, shock: np.ndarray | float, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tomorrow's log-variance (mean, sd), given today's and today's shock, in NumPy."""

    def derived(self, draw: Draw) -> dict[str, np.ndarray]:
        """Functions of the parameters that a summary shows, in NumPy."""

    def cautions(self, draw: Draw, count: int) -> list[str]:
        """What a reader should know of a posterior with these means, from `count` days."""
        return []

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        """The marginal prior of a parameter, or of each coefficient; None if improper."""

    def log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        """The sum of each y's log density given the days before it, with their measures."""

    def supports(self) -> dict[str, Parameter]:
        """Of the parameters that have bounds, at least."""
        return {}

    def improper(self) -> list[str]:
        """The parameters whose priors are."""
        return []

    def log_joint_density(self, draw: Draw, data: Data) -> Scalar:
        """Of the sampled parameters, y and the logs of any measures; normalized if it can be."""
