import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from svjax.fitting.diagnostics import diagnostics


@settings(max_examples=300)
@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.integers(4, 400),
    st.floats(-0.9, 0.999),
    st.booleans(),
)
def test_the_diagnostics_are_those_of_arviz(seed, chains, draws, memory, ties):
    noise = np.random.default_rng(seed).standard_t(3, size=(chains, draws))
    values = signal.lfilter([1], [1, -memory], noise)
    values = values.round() if ties else values
    half = draws // 2
    compared = values if chains > 1 else np.stack([values[0, :half], values[0, -half:]])
    with np.errstate(all="ignore"):
        r_hat = array_stats.rhat(compared) if compared.shape[1] >= 4 else np.nan
        expected = array_stats.mcse(values), array_stats.ess(values), r_hat
    if np.ptp(values):
        np.testing.assert_allclose(diagnostics(values), expected, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_they_are_free_of_units(unit):
    values = np.random.default_rng(0).normal(size=(2, 101))
    mcse, *rest = diagnostics(values)
    np.testing.assert_allclose(diagnostics(unit * values), [unit * mcse, *rest], rtol=1e-3)
