"""XLA's optimiser has miscompiled shifted windows before, so check what users really run."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import rhig_jax as rj

from .cases import live_actions, paper_model


def results():
    problem = rj.tracking(1.0, 2.0, 10.0, feasible=rj.Box(-3, 3))
    model, key, numbers = paper_model(dtype=np.float32), jax.random.key(1), []
    for policy in (rj.RHIG(5, momentum=0.2), rj.CHC(4, 3)):
        numbers += list(rj.monte_carlo(problem, policy, model, key, 64).regrets)
        numbers += list(
            live_actions(rj.Controller(problem, policy, 20), model.sample(key, 5))[:, 0]
        )
    # Large vector blocks, and their gradient, are where XLA brings in library kernels.
    model = rj.Autoregressive(0.7, 1.0, np.zeros((70, 10), np.float32))

    def mean(gamma):
        drawn = rj.Autoregressive(gamma, 1.0, model.mean)
        return rj.monte_carlo(
            rj.tracking(1.0, gamma, 0.0), rj.RHIG(2), drawn, key, 1024, block=512
        ).mean

    numbers += [mean(0.7), jax.grad(mean)(0.7)]
    return np.array(numbers, float)


def test_optimised_code_equals_unoptimised_code(python):
    printed = python("-c", "from tests.test_optimised import results; print(*results())")
    assert_allclose(np.array(printed.split(), float), results(), rtol=1e-4, atol=1e-4)
