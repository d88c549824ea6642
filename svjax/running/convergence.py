"""The warning for draws that cannot be trusted."""


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", svjax.ConvergenceWarning)
    """
