"""A long series as short stretches, which a filter takes side by side.

A loop in NumPy costs by the step, and a filter forgets its start. So each stretch starts from the
fit's own law of h, some days before those that it is for.
"""

import numpy as np
from jaxtyping import Float

_LENGTH, _LEAD = 300, 100


class Stretches:
    def __init__(self, days: int) -> None:
        self.starts = np.arange(0, max(1, days - _LEAD), _LENGTH)
        steps = np.arange(min(days, _LENGTH + _LEAD))[:, None]
        self._kept = ((steps >= _LEAD) | (self.starts == 0)) & (self.starts + steps < days)
        self.days = np.minimum(self.starts + steps, days - 1)  # by step and stretch

    def joined(
        self, values: Float[np.ndarray, "steps stretches *rest"]
    ) -> Float[np.ndarray, " days *rest"]:
        return values.swapaxes(0, 1)[self._kept.T]
