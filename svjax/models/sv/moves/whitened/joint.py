"""The default move: the path given the parameters, and then the parameters given its normals."""

from dataclasses import dataclass

from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.ancillary import from_ancillary, to_ancillary
from svjax.models.sv.moves.whitened.hamiltonian import Hamiltonian
from svjax.models.sv.moves.whitened.transport import Transport


@dataclass(frozen=True)
class Whitened:
    """The path and then the parameters, under one Gaussian approximation, which saves a second.

    Args:
        path: a `Hamiltonian`.
        parameters: a `Transport`.

    Example:
        >>> sampler = moves.compose(moves.Recover(), moves.Whitened(moves.Hamiltonian(4)))
    """

    path: Hamiltonian = Hamiltonian()
    parameters: Transport = Transport()

    def __post_init__(self) -> None:
        if not (isinstance(self.path, Hamiltonian) and isinstance(self.parameters, Transport)):
            raise TypeError(
                "Whitened takes a Hamiltonian() and then a Transport(); got "
                f"{self.path!r} and {self.parameters!r}."
            )

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep, ancillary = to_ancillary(sweep)
        sweep, ancillary = self.path.update(sweep, ancillary)
        sweep, params, x = self.parameters.update(sweep, ancillary)
        return from_ancillary(sweep, ancillary.gaussian, params, x)
