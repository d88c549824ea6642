"""The parameters of an SV model, by name."""

from collections.abc import Iterable
from typing import Any, NoReturn

import jax
from jaxtyping import Array

from svjax.models.sv.priors import PARAMETERS

NAMES = [*PARAMETERS, "beta", "gamma"]


@jax.tree_util.register_pytree_with_keys_class
class Params:
    """The parameters, as attributes of a pytree. One that the model lacks is None.

    Args:
        mu, phi, sigma: those of the log-variance. A random walk has no mu.
        others: any other parameter, such as `rho` or `beta`.

    Example:
        >>> params = svjax.Params(mu=-9.0, phi=0.95, sigma=0.2)._replace(rho=-0.5)
        >>> params.rho, params.beta
        (-0.5, None)
    """

    def __init__(self, mu: Any = None, phi: Any = None, sigma: Any = None, **others: Any) -> None:
        if unknown := sorted(set(others) - set(NAMES)):
            raise TypeError(f"There is no parameter {unknown[0]!r}. Use {', '.join(NAMES)}.")
        given = {"mu": mu, "phi": phi, "sigma": sigma, **others}
        vars(self).update({name: given[name] for name in NAMES if given.get(name) is not None})

    def present(self) -> dict[str, Array]:
        """The parameters that the model has, by name."""
        return dict(vars(self))

    def _replace(self, **changes: Any) -> "Params":
        """A copy with other values, as for the named tuples of a state. None removes one."""
        return Params(**self.present() | changes)

    def __getattr__(self, name: str) -> Any:
        if name not in NAMES:
            raise AttributeError(f"There is no parameter {name!r}.")
        return None

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"Params cannot be changed. Use params._replace({name}=...).")

    def __iter__(self) -> NoReturn:
        raise TypeError("Params is no tuple. Read it by name, as params.phi, or use present().")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Params) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(tuple(vars(self).items()))

    def __repr__(self) -> str:
        return f"Params({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), value) for name, value in vars(self).items()]
        return keyed, tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Params":
        params = object.__new__(cls)  # JAX may put None in a leaf's place
        vars(params).update(zip(names, values, strict=True))
        return params
