"""The portfolio that --weights describes."""

from argparse import Namespace
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

import svjax
from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import printable
from svjax.models.protocol import Model

Weights = Float[np.ndarray, " series"]


def read_weights(
    arguments: Namespace, model: Model | str, names: Sequence[Hashable]
) -> Weights | None:
    if arguments.weights is None:
        return None
    if not isinstance(model, svjax.FactorSV):
        raise ValueError(
            "--weights needs the correlations of a factor model. Fit with --factors auto."
        )
    labels = [printable(name) for name in names]
    if arguments.weights == ["equal"]:
        return np.full(len(labels), 1 / len(labels))
    entries = [entry for word in arguments.weights for entry in _entries(word, labels)]
    if len(entries) > len(arguments.weights) > 1 and not any("=" in each for each in entries):
        raise ValueError("--weights: write a decimal point, and part the numbers by spaces.")
    held, _, numbers = zip(*(entry.rpartition("=") for entry in entries), strict=True)
    if not any(held) and len(held) == len(labels):
        held = tuple(labels)
    if not all(held):
        raise ValueError(
            f"--weights needs a number for each of the {len(labels)} series, {listing(labels)}; "
            f"or their names throughout, as in {labels[0]}=0.6 {labels[1]}=0.4."
        )
    if unknown := [name for name in held if name not in labels]:
        raise ValueError(
            f"--weights: there is no series {listing(unknown)}. They are {listing(labels, 30)}."
        )
    if twice := [name for name in labels if held.count(name) > 1]:
        raise ValueError(f"--weights has {listing(twice)} twice. Give each series one weight.")
    given = dict(zip(held, map(_number, numbers), strict=True))
    if not any(given.values()):
        raise ValueError("--weights are all zero. Give some series a weight.")
    return np.array([given.get(label, 0.0) for label in labels])


def _entries(word: str, labels: list[str]) -> list[str]:
    """Commas part the entries, unless a name holds them."""
    return [word] if word.rpartition("=")[0] in labels else word.removesuffix(",").split(",")


def _number(text: str) -> float:
    try:
        if np.isfinite(number := float(text.removesuffix("%"))):
            return number / (100 if text.endswith("%") else 1)
    except ValueError:
        pass
    raise ValueError(f"--weights: cannot read {text!r}. Write a number such as 0.25 or 25%.")
