"""Bayesian stochastic volatility for JAX."""

import lazy_loader

# It notes the files as they are now, before any of their code is loaded.
from svjax.running import sources as _sources  # noqa: F401

# Names load on first use, so the kernel does not wait for pandas, nor `--help` for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
