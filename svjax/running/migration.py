"""Fits and checkpoints of earlier releases, upgraded as they are loaded."""

import os
import zipfile
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from svjax.models.protocol import Sampler
from svjax.models.repeats import Spells
from svjax.models.sv.model import SV
from svjax.numerics.priors import InverseGamma, Normal
from svjax.running.job import Arrays

FORMAT_1_DEFAULT = "collapsed"  # what an SV run of that time meant by "auto"
_FOURTHS = "moments.fourths"
# Each array that format 2 adds to the state of an SV chain, and an older one of its shape.
_TUNING = {
    "state.tuning.third": "state.tuning.mean",
    "state.tuning.profile.mean": "state.h",
    "state.tuning.profile.variance": "state.h",
    "state.tuning.profile.updates": "state.h0",
    "state.tuning.burnin_left": "state.h0",
    "state.tuning.help_left": "state.h0",
}
_SPELLS = [f"state.tuning.spells.{name}" for name in Spells._fields]
# The same for the arrays of svjax 0.2.0, in a state of one series or of a factor model.
_SINCE_0_2 = {
    **{
        f"state.{part}tuning.{name}": f"state.{part}h0"
        for part in ("", "series.", "factor.")
        for name in ("cycle", "profile.level")
    },
    "state.tuning.hidden": "state.tuning.unit",
}


class Begun(NamedTuple):
    """What the release that began a checkpoint's run knew. The draws so far are of the posterior
    that it stated, so the run goes on with that. The fields are kept in the file."""

    begun_in_format: int = 2
    knows_repeats: bool = True  # if not, every zero was a small move
    knows_openings: bool = True  # as dummies of the time of day
    knows_own_returns: bool = True  # with their means, lengths and scale

    @classmethod
    def of(cls, path: str | os.PathLike[str] | None) -> "Begun":
        with suppress(OSError, zipfile.BadZipFile, ValueError, EOFError):  # reported when opened
            if path is not None and os.path.isfile(path := os.path.expanduser(path)):
                with open(path, "rb") as file, NpzFile(file) as stored:
                    first = cls(int(stored.get("svjax_checkpoint", 2)), "svjax_backtest" in stored)
                    unmarked = first._replace(knows_openings=False, knows_own_returns=False)
                    marks = (stored.get(name, own) for name, own in unmarked._asdict().items())
                    return cls(*(np.asarray(mark).item() for mark in marks))
        return cls()

    def sampler(self, sampler: Sampler, model: object) -> Sampler:
        first = self.begun_in_format == 1 and isinstance(model, SV)
        return FORMAT_1_DEFAULT if first and sampler == "auto" else sampler

    def spellings(self, settings: dict[str, Any]) -> list[dict[str, Any]]:
        """These settings, as the file's digest may have taken them."""
        if self.begun_in_format == 1 and settings["sampler"] == FORMAT_1_DEFAULT:
            return [settings, settings | {"sampler": "auto"}]
        return [settings, *(settings | {"padded": padded} for padded in (True, False))]


def settings(saved: dict[str, Any], version: int, model: object) -> dict[str, Any]:
    sampler = Begun(version).sampler(saved["sampler"], model)
    return {name: value for name, value in saved.items() if name != "padded"} | {"sampler": sampler}


def completed(chains: Arrays) -> Arrays:
    """With the arrays that they lack. Zeros mean that nothing is learnt or due."""
    chains = {name.replace("tuning.ticket", "tuning.cycle"): each for name, each in chains.items()}
    later = _TUNING | _SINCE_0_2 | dict.fromkeys(_SPELLS, "state.h0")
    if "state.h0" not in chains:  # another model than SV
        later = _SINCE_0_2
    added = {name: np.zeros_like(chains[like]) for name, like in later.items() if like in chains}
    if "moments.draws" in chains and _FOURTHS not in chains:  # as for a normal law
        draws = np.maximum(chains["moments.draws"], 1)[..., None]
        added[_FOURTHS] = 3 * chains["moments.squares"] ** 2 / draws
    chains = added | chains
    for name in [name for name in chains if name.endswith("tuning.cycle")]:
        tuned = chains[name.replace("cycle", "updates")] > 0
        chains[name] = np.maximum(chains[name], tuned)
    return chains


def as_once_saved(chains: Arrays | None) -> list[Arrays | None]:
    """The chains, and what each earlier release had of them: a digest may be of any."""
    found, lacking = [chains], set[str]()
    for names in (_SINCE_0_2, _SPELLS, [_FOURTHS, *_TUNING]):
        lacking |= set(names)
        found.append(chains and {k: v for k, v in chains.items() if k not in lacking})
    return found


def with_first_priors(model: Any) -> Any:
    """With the defaults of svjax 0.2, which did not follow the scale of the data."""
    first = _first_priors(model)
    left = {name: prior for name, prior in first.items() if getattr(model, name) is None}
    blocks = {k: with_first_priors(v) for k, v in model.fields().items() if isinstance(v, SV)}
    return model.unchecked(**blocks, **left)


def without_first_beta(model: Any) -> Any:
    """For a fit without X, on which the default of its time had no bearing."""
    first = _first_priors(model).get("beta")
    return model.unchecked(beta=None) if first and model.beta == first else model


def _first_priors(model: Any) -> dict[str, Any]:
    if isinstance(model, SV):
        return {"beta": Normal(0, 1e4)}
    others = {"beta": Normal(0, 1e5), "sigma2": InverseGamma(0.001, 0.001)}
    return {name: prior for name, prior in others.items() if name in model.fields()}
