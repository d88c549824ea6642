"""The SV model whose days follow a user's `Likelihood`."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from svjax.models import regression
from svjax.models.data import Data
from svjax.models.laws.law import Law
from svjax.models.laws.own import SUPPORTS, OwnLaw, Stated, shape_under
from svjax.models.parameter import Parameter
from svjax.models.protocol import Draw, Scale, Shapes, Sizes
from svjax.models.sv import dynamics
from svjax.models.sv.daily.own import Own, OwnDays
from svjax.models.sv.likelihood import About, error_of_the_nodes
from svjax.models.sv.model import SV
from svjax.models.sv.own_start import fitted_to_a_flat_path, possible_values
from svjax.models.sv.priors import LAWS
from svjax.models.sv.state import State, blank_tuning
from svjax.models.sv.tuning import Line, OwnTuning
from svjax.numerics import priors
from svjax.numerics.recursions import Parallel, Path, Scalar

M = TypeVar("M")


@dataclass(frozen=True, eq=False, repr=False)
class SVWithLikelihood(SV):
    likelihood: Stated = None  # type: ignore[assignment]

    @classmethod
    def of(cls, model: object, likelihood: Stated) -> "SVWithLikelihood":
        if not isinstance(model, SV):
            raise TypeError(f"A Likelihood needs an SV as its model; got {type(model).__name__}.")
        refuse_with_a_likelihood({name: getattr(model, name) for name in (*LAWS, "rho")})
        found = object.__new__(cls)  # the model is checked already, and may be traced
        vars(found).update(model.fields(), beta=None, likelihood=likelihood)
        return found

    @property
    def parts(self) -> dict[str, type[Law]]:
        return {"likelihood": OwnLaw} if self.likelihood else {}

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dynamics.PARAMETERS | {name: SUPPORTS[type(p)] for name, p in self._priors.items()}

    @property
    def own_names(self) -> list[str]:
        return list(self._priors)

    @property
    def skips_early_days(self) -> bool:
        return False

    @property
    def _priors(self) -> dict[str, Any]:
        return self.likelihood.priors if self.likelihood else {}

    def prior(self, name: str) -> Any:
        return self._priors.get(name) or super().prior(name)

    def law(self, draw: Draw) -> OwnLaw:
        return OwnLaw(self.likelihood, {}).under(draw)

    def log_kernel(self, name: str, value: Array) -> Array:
        if isinstance(prior := self.prior(name), priors.MultivariateNormal):
            return jnp.full_like(value, regression.log_prior(prior, value) / len(value))
        return super().log_kernel(name, value)

    def log_prior(self, name: str, value: Array) -> Array:
        if isinstance(self.prior(name), priors.MultivariateNormal):
            return self.log_kernel(name, value)
        return super().log_prior(name, value)

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        if isinstance(prior := self._priors.get(name), priors.MultivariateNormal):
            return regression.log_marginal_prior(prior, value)
        if prior is None:
            return super().log_prior_density(name, value)
        return self.log_prior(name, value) if self.sampled(name) else None

    def require_scalars(self, *, but: Any) -> None:
        super().require_scalars(but=[*but, "likelihood"])

    def with_scale(self, scale: Scale) -> Self:
        return self

    def parameter_names(self) -> list[str]:
        return [name for name in super().parameter_names() if name not in self.vectors]

    @property
    def vectors(self) -> dict[str, int]:
        return {name: size for name, p in self._priors.items() for size in shape_under(p)}

    def footprint(self, series: int, coefficients: int) -> tuple[int, int]:
        scalars, paths = super().footprint(series, coefficients)
        return scalars + sum(self.vectors.get(name, 1) for name in self._priors), paths

    def start_shapes(self, sizes: Sizes) -> Shapes:
        return super().start_shapes(sizes) | {k: shape_under(p) for k, p in self._priors.items()}

    def prepared(self, data: Data) -> Data:
        return self.with_days(data._replace(X=None), self.likelihood.layout.joined(data.y, data.X))

    def with_days(self, data: Data, days: PyTree) -> Data:
        own = Own(OwnLaw(self.likelihood, {}), days, data.observed, jnp.zeros_like(data.y))
        return data._replace(likelihood=own)

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> State:
        params, _ = possible_values(self, data, spread, values)
        params = fitted_to_a_flat_path(self, data, params, held=list(values))
        own, data = params.present(), data._replace(likelihood=data.likelihood.under(params))
        others = {name: value for name, value in values.items() if name not in own}
        state = SV.start(self.unchecked(likelihood=None), data, spread, others, parallel)
        params = state.params._with_own(params.own, own)
        entries = jnp.zeros_like(jnp.outer(data.likelihood.entries(params), state.h))
        blank, zero = blank_tuning(params, state.h, data.observations), jnp.zeros_like(state.h0)
        tuning = blank._replace(
            effect=state.tuning.effect,
            line=state.tuning.line,
            own=OwnTuning(Line.blank(entries), entries[:, 0], zero, zero),
        )
        return state._replace(params=params, tuning=tuning)

    def joint_log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        found = super().joint_log_likelihood(draw, data, parallel)
        return jnp.where(jnp.isnan(found), -jnp.inf, found)  # some day has no density at any h

    def error_of_likelihood(self, draw: Draw, data: Data) -> Scalar:
        return error_of_the_nodes(*self._centred(draw, data, None)[:2], None)

    def _about(self, mean: Path, draw: Draw, data: Data, parallel: Parallel) -> tuple[About, Path]:
        own = replace(data.likelihood, law=self.law(draw))
        rough = own.rough_path(data, None, parallel)[1]
        return OwnDays(own.data, data.observed, mean, rough), jnp.zeros_like(mean)


def without_likelihood(model: M) -> M:
    if isinstance(model, SVWithLikelihood):
        raise TypeError("This model is that of a Likelihood. Pass that for y, or pass a plain SV.")
    return model


def refuse_with_a_likelihood(parts: dict[str, Any]) -> None:
    """All that describes the law of a y."""
    if given := [name for name, part in parts.items() if part is not None]:
        raise ValueError(
            f"A Likelihood is the whole law of a day's data, so it takes no {given[0]}. Leave "
            f"{given[0]} out, and write its part into log_density."
        )
