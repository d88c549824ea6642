"""How a sampler is named in a fit, a file or a message."""

import re


def describe(sampler: object) -> str:
    """A sampler's name, or a text for it that is the same in every process."""
    if isinstance(sampler, str):
        return sampler
    return getattr(sampler, "__name__", None) or re.sub(" at 0x[0-9a-f]+", "", repr(sampler))
