"""The parameters of an SV model, by name."""

from collections.abc import Iterable, Mapping
from typing import Any, NoReturn

import jax
from jaxtyping import Array

from svjax.models.parameter import Parameter
from svjax.models.sv.priors import PARAMETERS

NAMES = [*PARAMETERS, "beta", "gamma"]
Own = tuple[tuple[str, Parameter | None], ...]  # a support, for one that is tuned as nu is


@jax.tree_util.register_pytree_with_keys_class
class Params:
    """The parameters, as attributes of a pytree. One that the model lacks is None.

    Args:
        mu, phi, sigma: those of the log-variance. A random walk has no mu.
        others: any other parameter, such as `rho`, `beta`, or one of a `Likelihood`.

    Example:
        >>> params = svjax.Params(mu=-9.0, phi=0.95, sigma=0.2)._replace(rho=-0.5)
        >>> params.rho, params.beta
        (-0.5, None)
    """

    _values: dict[str, Any]
    own: Own  # those of a `Likelihood`, whose names may be those of our laws

    def __init__(self, mu: Any = None, phi: Any = None, sigma: Any = None, **others: Any) -> None:
        given = {"mu": mu, "phi": phi, "sigma": sigma, **others}
        order = [*NAMES, *sorted(set(given) - set(NAMES))]
        vars(self).update(_values={k: given[k] for k in order if given.get(k) is not None}, own=())

    def present(self) -> dict[str, Array]:
        """The parameters that the model has, by name."""
        return dict(self._values)

    def support(self, name: str) -> Parameter:
        """Of a scalar that the sampler tunes."""
        return dict(self.own).get(name) or PARAMETERS[name]

    def _ours(self) -> dict[str, Array]:
        return {name: each for name, each in self._values.items() if name not in dict(self.own)}

    def _with_own(self, own: Own, values: Mapping[str, Any]) -> "Params":
        params = Params(**self._values | dict(values))
        vars(params).update(own=own)
        return params

    def _replace(self, **changes: Any) -> "Params":
        """A copy with other values, as for the named tuples of a state. None removes one."""
        if unknown := sorted(set(changes) - {*NAMES, *self._values}):
            raise TypeError(f"There is no parameter {unknown[0]!r}. Use {', '.join(self._values)}.")
        return self._with_own(self.own, changes)

    def __getattr__(self, name: str) -> Any:
        values = vars(self).get("_values", {})  # there are none yet while it is unpickled
        if name not in NAMES and name not in values:
            raise AttributeError(f"There is no parameter {name!r}.")
        return values.get(name)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"Params cannot be changed. Use params._replace({name}=...).")

    def __iter__(self) -> NoReturn:
        raise TypeError("Params is no tuple. Read it by name, as params.phi, or use present().")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Params) and self._values == other._values

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value!r}' for name, value in self._values.items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple]:
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in self._values.items()]
        return keyed, (tuple(self._values), self.own)

    @classmethod
    def tree_unflatten(cls, static: tuple, values: Iterable[Any]) -> "Params":
        params = object.__new__(cls)  # JAX may put None in a leaf's place
        vars(params).update(_values=dict(zip(static[0], values, strict=True)), own=static[1])
        return params
