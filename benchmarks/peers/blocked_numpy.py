"""RHIG in NumPy: blocks of draws on the last axis, updated in place, on one core."""

import numpy as np

from benchmarks.planning import Planning


def monte_carlo(case: Planning, block: int) -> np.ndarray:
    """The regret of every draw, with NumPy's fastest generator."""
    rng, out = np.random.Generator(np.random.SFC64(0)), np.empty(case.draws, np.float32)
    noise, solver = np.empty((case.stages, block), np.float32), Solver(case)
    for start in range(0, case.draws, block):
        rng.standard_normal(dtype=np.float32, out=noise)
        out[start : start + block] = solver.regrets(noise)[: case.draws - start]
    return out


class Solver:
    """Holds what does not depend on the draw."""

    def __init__(self, case: Planning) -> None:
        self.case, self.mean, self.pivots = case, case.mean[:, None], case.pivots

    def regrets(self, y: np.ndarray) -> np.ndarray:
        """From `[T, B]` shocks, which it overwrites."""
        T, W, _, beta, gamma, step, x0 = self.case
        for t in range(1, T):
            y[t] += gamma * y[t - 1]
        # One row of padding at each end: x0 before, and a copy of the last action after.
        x, new = np.empty((2, T + 2, y.shape[1]), np.float32)
        scratch = np.empty_like(y)
        x[:2], new[0] = x0, x0
        x[2:-1] = self.mean[:-1]
        x[2 + W : -1] += gamma**W * y[: max(T - 1 - W, 0)]
        for lead in range(W, 0, -1):
            x[-1] = x[-2]
            inner, known = new[1:-1], max(T - lead, 0)
            np.add(x[:-2], x[2:], out=inner)
            inner *= step * beta
            inner += np.multiply(x[1:-1], 1 - step * (1 + 2 * beta), out=scratch)
            inner += step * self.mean
            inner[lead:] += np.multiply(y[:known], step * gamma**lead, out=scratch[:known])
            x, new = new, x
        y += self.mean
        best = new
        for t in range(T):
            best[t + 1] = (y[t] + beta * best[t]) * self.pivots[t]
        for t in range(T - 2, -1, -1):
            best[t + 1] += beta * self.pivots[t] * best[t + 2]
        # Regret is the Hessian's quadratic form in the gap to the optimum.
        gap = np.subtract(x[:-1], best[:-1], out=x[:-1])
        move = np.subtract(gap[1:], gap[:-1], out=scratch)
        return (np.einsum("tb,tb->b", gap, gap) + beta * np.einsum("tb,tb->b", move, move)) / 2
