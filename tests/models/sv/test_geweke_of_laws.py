"""Geweke's joint test for skew, for a realized measure, and for a user's own laws."""

from dataclasses import replace

import geweke
import jax
import numpy as np
import own_laws
import pytest

from svjax import SV, Beta, ChiSquared, Exponential, Fixed, Normal, Realized
from svjax.models.laws.own import OwnLaw
from svjax.models.laws.skewed import Skewed
from svjax.models.sv.moves import bridges, measure, own
from svjax.moves import Centered, DrawCoefficients, DrawTails, Hamiltonian, compose

BASE = SV(mu=Normal(-1, 1), phi=Beta(5, 2), sigma2=ChiSquared(0.5), beta=Normal(0.5, 1))
WALK = SV(phi=Fixed(1), h0=Normal(-1, 0.7), sigma=Exponential(4), beta=Normal(0.5, 1))
SKEW, TAILS, LEVERAGE = {"skew": Beta(3, 6)}, {"nu": Exponential(0.2)}, {"rho": Beta(2, 6)}
MEASURE = {
    "realized": Realized(Normal(-1, 0.5), Normal(-0.3, 0.3), Normal(0.7, 0.3), Exponential(1))
}
ALL = SKEW | TAILS | LEVERAGE | MEASURE
X = np.column_stack([np.ones(12), np.linspace(-1, 2, 12)])
Z = np.column_stack([np.arange(12) % 3 == 0, np.linspace(0, 1, 12)])
EFFECTS = {"gamma": Normal(0.2, 0.5)}
BY_HAND = compose(DrawTails(), DrawCoefficients(), Hamiltonian(), Centered())
slow = pytest.mark.slow
pytestmark = [pytest.mark.optimized, pytest.mark.thorough]


def case(name, parts, base=BASE, marks=(), **options):
    return pytest.param(replace(base, **parts), options, id=name, marks=marks)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        case("all, with X and Z", ALL | EFFECTS, X=X, Z=Z, gaps=[4]),
        case("counts, with Z", EFFECTS, WALK, own=own_laws.COUNTS, Z=Z, gaps=[0, 5]),
        case("jumps", {}, own=own_laws.JUMPS, gaps=[3, 4, 11]),
        case("scalars of its own", {}, own=own_laws.SCALARS, gaps=[4]),
        case("a vector of its own", EFFECTS, marks=slow, own=own_laws.VECTOR, Z=Z),
        case("a vector in a walk", {}, WALK, marks=slow, own=own_laws.VECTOR, gaps=[0]),
        case("an edge that moves", {}, marks=slow, own=own_laws.PARETO),
        case("walls", {}, marks=slow, own=own_laws.ROUNDED, gaps=[2]),
        case(
            "scalars in float32",
            {},
            marks=slow,
            own=own_laws.SCALARS,
            wide=False,
            parallel_time=True,
        ),
        case("skew", SKEW, marks=slow, X=X),
        case("skew and t", SKEW | TAILS, marks=slow, X=X, gaps=[3]),
        case("skew and leverage", SKEW | LEVERAGE, marks=slow, gaps=[4]),
        case("a measure", MEASURE, marks=slow, X=X, gaps=[0, 5]),
        case("a measure and t", MEASURE | TAILS, marks=slow),
        case("all, in a walk", ALL, WALK, marks=slow, gaps=[4]),
        case("all, by hand", ALL, marks=slow, sampler=BY_HAND, gaps=[4]),
        case("all, as on an accelerator", ALL, marks=slow, n=20, parallel_time=True, wide=False),
        case("in the mean", EFFECTS, marks=slow, own=own_laws.IN_MEAN, Z=Z),
        case("two modes", {}, marks=slow, own=own_laws.FOLDED, gaps=[2]),
        case("jumps, as on an accelerator", {}, marks=slow, own=own_laws.JUMPS, parallel_time=True),
    ],
)
def test_the_step_keeps_the_joint_distribution(model, options):
    assert geweke.joint_test(model, **options) == {}


def _without_the_skews_constant(monkeypatch):
    true = Skewed.on

    def broken(inner, values):
        return true(inner, values).unchecked(log_constant=inner.log_constant)

    monkeypatch.setattr(Skewed, "on", staticmethod(broken))


def _with_a_day_too_many_for_sd(monkeypatch):
    true = measure._draw_sd
    monkeypatch.setattr(measure, "_draw_sd", lambda *given: true(*given[:3], given[3] + 1))


def _with_a_tempered_law(monkeypatch):
    true = OwnLaw._log_density
    monkeypatch.setattr(OwnLaw, "_log_density", lambda *given: 0.8 * true(*given))


def _without_the_change_of_metric(monkeypatch):
    monkeypatch.setattr(jax.numpy.linalg, "slogdet", lambda matrix: (1, 0 * matrix[0, 0]))


def _with_a_line_that_ignores_the_prior_of_h(monkeypatch):
    true = own._Slice.log_density

    def broken(along, change):
        return along.sweep.days(along.state(change).h)[0], true(along, change)[1]

    monkeypatch.setattr(own._Slice, "log_density", broken)


def _with_bridges_that_are_too_wide(monkeypatch):
    true = bridges.whiten

    def broken(chain, **options):
        return true(chain._replace(innovation=2 * chain.innovation), **options)

    monkeypatch.setattr(bridges, "whiten", broken)


@slow
@pytest.mark.parametrize(
    ("fault", "parts", "options"),
    [
        (_without_the_skews_constant, SKEW, {}),
        (_with_a_day_too_many_for_sd, MEASURE, {}),
        (_with_a_tempered_law, {}, {"own": own_laws.IN_MEAN}),
        (_without_the_change_of_metric, {}, {"own": own_laws.VECTOR}),
        (_with_a_line_that_ignores_the_prior_of_h, {}, {"own": own_laws.VECTOR, "tuned": True}),
        (
            _with_bridges_that_are_too_wide,
            {},
            {"own": own_laws.ROUNDED, "tuned": True, "steps": 60},
        ),
    ],
)
def test_the_joint_test_notices_a_fault(fault, parts, options, monkeypatch, request):
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    fault(monkeypatch)
    assert geweke.joint_test(replace(BASE, **parts), **{"tuned": False} | options)
