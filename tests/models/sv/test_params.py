import pickle

import jax
import numpy as np
import pytest
from helpers import STOCK

import svjax


def test_every_model_has_the_one_class_which_is_read_by_name():
    full = svjax.simulate(0, 5, Z=np.ones((5, 1)), gamma=0.5, **STOCK).params
    walk = svjax.simulate(0, 5, phi=1).params
    assert type(full) is type(walk) is svjax.Params
    assert full.skew == pytest.approx(-0.3) and full.gamma.tolist() == [0.5] and full.beta is None
    assert walk.mu is walk.skew is None and list(walk.present()) == ["phi", "sigma"]
    assert pickle.loads(pickle.dumps(full)).present().keys() == full.present().keys()


def test_the_structure_depends_on_the_names_alone():
    one = svjax.Params(0.0, 0.9, 0.2, rho=-0.5, nu=5.0)
    other = svjax.Params(sigma=1, phi=1, skew=1)._replace(nu=1, rho=1, mu=1, skew=None)
    assert one != other and one == one._replace() and len({one, one._replace()}) == 1
    assert jax.tree.map(lambda a, b: a + b, one, other).present() == pytest.approx(
        {"mu": 1, "phi": 1.9, "sigma": 1.2, "nu": 6, "rho": 0.5}
    )


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda params: params.sigm, "no parameter 'sigm'"),
        (lambda params: params._replace(sigma2=1), "no parameter 'sigma2'"),
        (lambda params: setattr(params, "mu", 1), "_replace"),
        (tuple, "by name"),
    ],
)
def test_a_misuse_names_the_fix(misuse, message):
    with pytest.raises((AttributeError, TypeError), match=message):
        misuse(svjax.Params(0.0, 0.9, 0.2))
