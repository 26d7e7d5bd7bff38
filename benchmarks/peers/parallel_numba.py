"""RHIG in Numba: parallel over blocks, with the innermost loop across a block's draws."""

import numba
import numpy as np

from benchmarks.planning import Planning

LANES = 64


def monte_carlo(case: Planning, shocks: np.ndarray | None = None) -> np.ndarray:
    """The regret of every draw, from `[T, draws]` shocks if given."""
    given = np.empty((0, 0), np.float32) if shocks is None else np.ascontiguousarray(shocks)
    return _regrets(*case[:3], *np.float32(case[3:]), case.mean, case.pivots, given)


@numba.njit(parallel=True, fastmath=True)
def _regrets(
    T: int,
    W: int,
    draws: int,
    beta: np.float32,
    gamma: np.float32,
    step: np.float32,
    x0: np.float32,
    mean: np.ndarray,
    pivots: np.ndarray,
    shocks: np.ndarray,
) -> np.ndarray:
    out = np.zeros(draws, np.float32)
    keep, side = np.float32(1 - step * (1 + 2 * beta)), step * beta
    for block in numba.prange(draws // LANES):
        y, first = np.zeros((W + 1 + T, LANES), np.float32), block * LANES
        x, new = np.full((T + 2, LANES), x0), np.full((T + 2, LANES), x0)
        for t in range(T):
            for b in range(LANES):
                shock = shocks[t, first + b] if shocks.size else np.random.standard_normal()
                y[W + 1 + t, b] = gamma * y[W + t, b] + shock
        decay = np.float32(gamma**W)
        for t in range(T - 1):
            for b in range(LANES):
                x[t + 2, b] = mean[t] + decay * y[t + 1, b]
        for lead in range(W, 0, -1):
            gain = np.float32(step * gamma**lead)
            x[T + 1] = x[T]
            for t in range(T):
                known, trend = y[W + 1 + t - lead], step * mean[t]
                left, here, right, moved = x[t], x[t + 1], x[t + 2], new[t + 1]
                for b in range(LANES):
                    moved[b] = (
                        keep * here[b] + side * (left[b] + right[b]) + trend + gain * known[b]
                    )
            x, new = new, x
        best, total = new, out[first : first + LANES]
        for t in range(T):
            for b in range(LANES):
                best[t + 1, b] = (mean[t] + y[W + 1 + t, b] + beta * best[t, b]) * pivots[t]
        for t in range(T - 2, -1, -1):
            for b in range(LANES):
                best[t + 1, b] += beta * pivots[t] * best[t + 2, b]
        for t in range(T):
            for b in range(LANES):
                gap = x[t + 1, b] - best[t + 1, b]
                total[b] += (gap * gap + beta * (gap - x[t, b] + best[t, b]) ** 2) * np.float32(0.5)
    return out
