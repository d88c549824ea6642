"""From older fits and checkpoints. Format 1 knew no profile of h, and had another default."""

from typing import Any

import numpy as np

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
SPELLS = [f"state.tuning.spells.{name}" for name in Spells._fields]
# The same for the arrays of svjax 0.2.0, in a state of one series or of a factor model.
_SINCE_0_2 = {
    **{
        f"state.{part}tuning.{name}": f"state.{part}h0"
        for part in ("", "series.", "factor.")
        for name in ("ticket", "profile.level")
    },
    "state.tuning.hidden": "state.tuning.unit",
}
ADDED = {_FOURTHS, *_TUNING, *SPELLS}


def upgraded(sampler: Sampler, chains: Arrays) -> tuple[Sampler, Arrays]:
    """Today's name for a sampler of format 1, and its chains. Zeros mean nothing learnt or due."""
    draws = np.maximum(chains["moments.draws"], 1)[..., None]
    chains = chains | {_FOURTHS: 3 * chains["moments.squares"] ** 2 / draws}  # as for a normal law
    if "state.h0" not in chains:  # another model than SV
        return sampler, chains
    added = {name: np.zeros_like(chains[like]) for name, like in _TUNING.items()}
    return FORMAT_1_DEFAULT if sampler == "auto" else sampler, chains | added


def completed(chains: Arrays) -> Arrays:
    """An older run lacks what serves an accelerator or a `Likelihood`, and maybe the spells."""
    later = _SINCE_0_2 | dict.fromkeys(SPELLS, "state.h0")
    added = {name: np.zeros_like(chains[like]) for name, like in later.items() if like in chains}
    return added | chains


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


def as_first_saved(chains: Arrays) -> Arrays:
    """Without the later arrays, so that a digest of the chains is the same in every release."""
    return {name: each for name, each in chains.items() if name not in _SINCE_0_2}
