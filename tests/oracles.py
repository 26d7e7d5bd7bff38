"""Plain NumPy loops from the paper, sharing no code with the package. Stages count from 1."""

import numpy as np


def prediction(scenario, target, known_at):
    """The paper's theta_{target | known_at}."""
    known_at = max(known_at, 0)
    if target <= known_at:
        return np.asarray(scenario.truth)[target - 1]
    row = np.asarray(scenario.forecasts)[known_at]
    return row[min(target - known_at, len(row)) - 1]


def algorithm_2(scenario, x0, window, steps, xi, beta, slope, project=lambda x: x, own=False):
    """RHIG with a squared move. `x[tau, k]` is the paper's x_tau(k); `xi(tau)` is OGD's step."""
    T, W = scenario.stages, window
    x = {(0, k): x0 for k in range(W + 1)} | {(1, 0): project(x0)}
    for t in range(2 - W, T + 1):
        if t + W <= T:
            last, theta = x[t + W - 1, 0], prediction(scenario, t + W - 1 + own, t - 1)
            x[t + W, 0] = project(last - xi(t + W) * slope(last, theta))
        for tau in range(min(t + W - 1, T), max(t, 1) - 1, -1):
            k = t + W - tau
            here = x[tau, k - 1]
            g = slope(here, prediction(scenario, tau, t - 1)) + beta * (here - x[tau - 1, k - 1])
            if tau < T:
                g = g - beta * (x[tau + 1, k - 1] - here)
            x[tau, k] = project(here - steps[k - 1] * g)
    return np.array([x[t, W] for t in range(1, T + 1)])


def tracking_path(targets, start, alpha, beta, terminal=0.0):
    """The unconstrained optimum of `tracking`, by a dense solve."""
    moves = np.eye(len(targets)) - np.eye(len(targets), k=-1)
    weights = np.full(len(targets), alpha)
    weights[-1] *= 1 + terminal
    right = weights[:, None] * np.array(targets)
    right[0] += beta * start
    return np.linalg.solve(np.diag(weights) + beta * moves.T @ moves, right)


def committed_horizon(scenario, x0, window, commitment, solve):
    """CHC, with `solve(targets, start)` for each window."""
    T, copies = scenario.stages, []
    for copy in range(commitment):
        path = [x0]
        for t in range(1 - copy, T + 1, commitment):
            stages = range(max(t, 1), min(t + window - 1, T) + 1)
            plan = solve([prediction(scenario, s, t - 1) for s in stages], path[-1])
            path += list(plan[: t + commitment - stages[0]])
        copies.append(path[1 : T + 1])
    return np.mean(copies, axis=0)
