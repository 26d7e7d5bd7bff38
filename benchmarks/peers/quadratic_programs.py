"""MPC in a box by OSQP, warm-started, and by CVXPY with its compiled problem reused."""

import functools
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import osqp
from scipy import sparse

from benchmarks.planning import Planning

BOUND = 3.0
Window = Callable[[np.ndarray, float], np.ndarray]


@functools.cache
def by_osqp(stages: int, beta: float, tolerance: float) -> Window:
    """Factored once. Each solve starts from the last one's solution."""
    identity, solver = sparse.identity(stages, format="csc"), osqp.OSQP()
    moves, limit = identity - sparse.eye(stages, k=-1), np.full(stages, BOUND)
    hessian = sparse.csc_matrix(sparse.triu(identity + beta * moves.T @ moves))
    settings = {
        "eps_abs": tolerance,
        "eps_rel": tolerance,
        "check_termination": 5,
        "verbose": False,
    }
    solver.setup(
        hessian, 0 * limit, identity, -limit, limit, rho=1.0, adaptive_rho=False, **settings
    )

    def solve(targets: np.ndarray, start: float) -> np.ndarray:
        linear = -targets
        linear[0] -= beta * start
        solver.update(q=linear)
        return solver.solve(raise_error=True).x

    return solve


@functools.cache
def by_cvxpy(stages: int, beta: float, tolerance: float) -> Window:
    """With parameters, so that the problem is compiled only once."""
    x, wanted, first = cp.Variable(stages), cp.Parameter(stages), cp.Parameter(1)
    cost = cp.sum_squares(x - wanted) + beta * cp.sum_squares(cp.diff(cp.hstack([first, x])))
    program = cp.Problem(cp.Minimize(cost), [x >= -BOUND, x <= BOUND])

    def solve(targets: np.ndarray, start: float) -> np.ndarray:
        wanted.value, first.value = targets, [start]
        program.solve(solver=cp.OSQP, eps_abs=tolerance, eps_rel=tolerance, warm_start=True)
        return x.value

    return solve


def mpc(
    case: Planning, shocks: np.ndarray, solver: Callable[..., Window], tolerance: float
) -> tuple[np.ndarray, float]:
    """The actions and the regret for one draw's `[T]` shocks."""
    mean, powers = case.mean.astype(float), case.gamma ** np.arange(1, case.window + 1)
    x, truth, level = np.full(case.stages + 1, case.x0), mean.copy(), 0.0
    for t in range(case.stages):
        length = min(case.window, case.stages - t)
        targets = mean[t : t + length] + level * powers[:length]
        x[t + 1] = solver(length, case.beta, tolerance)(targets, x[t])[0]
        level = case.gamma * level + shocks[t]
        truth[t] += level
    best = np.r_[case.x0, solver(case.stages, case.beta, tolerance)(truth, case.x0)]
    ours, least = (
        ((p[1:] - truth) ** 2 + case.beta * np.diff(p) ** 2).sum() / 2 for p in (x, best)
    )
    return x[1:], ours - least
