"""The warning for data that can still be used."""


class DataWarning(UserWarning):
    """The data can be used, but may not be what was meant."""
