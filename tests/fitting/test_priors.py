"""Priors that are not plain torch, or that kill only in places."""

import warnings

import numpy as np
import pytest
import torch

import nsb

pytestmark = pytest.mark.usefixtures("rough_density")
RNG = np.random.default_rng(0)
STARTS = RNG.normal(size=(60, 2))
DEATHS = nsb.Deaths(RNG.uniform(size=30), RNG.uniform(1, 2, (30, 2)))
QUICK = {"rounds": 2, "paths": 32, "batch": 64, "steps": 4, "width": 8}


def fitted(prior, **more):
    return nsb.fit(nsb.Problem(prior, STARTS, **{"deaths": DEATHS} | more), **QUICK)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's, of its functions on tensors
def test_a_prior_in_numpy_gives_the_bridge_of_the_same_in_torch():
    plain = nsb.Prior(lambda t, x: 1 + x.abs() / 8, lambda t, x: t + 0.25, lambda t, x: x.flip(1))
    other = nsb.Prior(lambda t, x: 1 + np.abs(x) / 8, lambda t, x: t.numpy() + 0.25, lambda t, x: x.numpy()[:, ::-1])
    first, second = fitted(plain), fitted(other)
    for name in ("drift", "killing_rate", "log_lambda_hat"):
        torch.testing.assert_close(*(getattr(each, name)(0.5, STARTS) for each in (first, second)))
    torch.testing.assert_close(*(each.origins(0.5, [1.0, 1.0], 5) for each in (first, second)))


def test_origins_warn_where_the_prior_does_not_kill():
    bridge = fitted(nsb.Prior(1.0, lambda t, x: (x[:, 0] > 0).double()))
    with pytest.warns(UserWarning, match="the prior's killing rate is 0"):
        bridge.origins(0.5, [-0.5, 0.0], 5)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*killing rate")
        assert bridge.origins(0.5, [1.5, 1.5], 5).shape == (5, 2)


def test_origins_warn_if_the_bridge_kills_nobody():
    bridge = fitted(nsb.Prior(1.0, 0.3), deaths=None, killed_mass=0)
    with pytest.warns(UserWarning, match="the bridge's killing rate is 0"):
        bridge.origin_paths(0.5, [0.0, 0.0], 5)
