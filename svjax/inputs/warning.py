"""The warning for data that can still be used, and the one way to give any warning."""

import traceback
import warnings
from collections.abc import Iterable
from inspect import currentframe


class DataWarning(UserWarning):
    """The data can be used, but may not be what was meant.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", svjax.DataWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line that called into svjax, however deep that call has gone.

    Python shows a text once for each line, so a line of ours would hide it from later calls.
    """
    modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(currentframe())]
    ours = [str(module).partition(".")[0] == "svjax" for module in modules]
    outermost = max(level for level, is_ours in enumerate(ours, 1) if is_ours)
    warnings.warn(message, category, stacklevel=outermost + 1)  # noqa: TID251


def warn_of_data(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message, DataWarning)
