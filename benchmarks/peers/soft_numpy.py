"""RHIG and its optimum in NumPy for a non-quadratic cost in a box, by the product's own method.

The cost is `sqrt(1 + gap²) + gap²/4`, with its derivatives written by hand. The optimum is FISTA
with restarts, a step from power iteration, and the same stopping test every eighth iteration.
"""

import numpy as np

from benchmarks.planning import Planning

SIZE, BOUND, GUESS_STEP = 8, 3.0, 0.6
_TOLERANCE = 1e-6


def trend(case: Planning) -> np.ndarray:
    """`[T, n]`: the planning trend, out of phase between coordinates."""
    return np.stack([np.roll(case.mean, shift) for shift in range(SIZE)], axis=1)


def monte_carlo(case: Planning, block: int) -> np.ndarray:
    """The regret of every draw."""
    rng, shape = np.random.Generator(np.random.SFC64(0)), (case.stages, SIZE, block)
    blocks = [
        regrets(case, rng.standard_normal(shape, np.float32)) for _ in range(0, case.draws, block)
    ]
    return np.concatenate(blocks)[: case.draws]


def regrets(case: Planning, y: np.ndarray) -> np.ndarray:
    """From `[T, n, B]` shocks, which it overwrites."""
    mean = trend(case)[..., None]
    for t in range(1, case.stages):
        y[t] += case.gamma * y[t - 1]

    def forecast(lead: int) -> np.ndarray:
        out = np.broadcast_to(mean, y.shape).copy()
        out[lead:] += case.gamma**lead * y[:-lead]
        return out

    x, far = np.full_like(y, case.x0), forecast(case.window)
    for t in range(1, case.stages):
        _clip(np.subtract(x[t - 1], GUESS_STEP * _slope(x[t - 1] - far[t - 1]), out=x[t]))
    for lead in range(case.window, 0, -1):
        x = _clip(x - case.step * _gradient(case, x, forecast(lead)))
    truth = mean + y
    return (_costs(case, x, truth) - _costs(case, _optimum(case, truth), truth)).sum(axis=(0, 1))


def _optimum(case: Planning, truth: np.ndarray) -> np.ndarray:
    signs = (-1.0) ** np.arange(case.stages)[:, None, None]
    jagged = (signs * (1 + np.sin(np.arange(SIZE))[:, None] / 2)).astype(np.float32)

    def probe(x: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, ...]:
        square = 1 + (x - truth) ** 2
        bend = 0.5 + 1 / (square * np.sqrt(square))
        image = _add_moves(case.beta, bend * direction, direction, 0.0)
        curvature = np.sqrt(_inner(image, image) / _inner(direction, direction))
        return curvature, image / _largest(image) + jagged / 100, _largest(bend * truth)

    path = ahead = np.full_like(truth, case.x0)
    slope = _gradient(case, path, truth)
    curvature, direction, _ = probe(path, np.broadcast_to(jagged, truth.shape))
    step, run = 0.9 / curvature, np.zeros_like(curvature)
    while True:
        before = step
        for _ in range(8):
            new = _clip(ahead - step * slope)
            move = new - path
            run = np.where(_inner(ahead - new, move) > 0, 0, run + 1)
            move *= run / (run + 3)
            further = _clip(np.add(move, new, out=move))
            gradient = _gradient(case, further, truth)
            change, shift = gradient - slope, further - ahead
            refused = step**2 * _inner(change, change) > 1.7 * _inner(shift, shift)
            if refused.any():
                new[..., refused] = further[..., refused] = ahead[..., refused]
                gradient[..., refused] = slope[..., refused]
                step, run = np.where(refused, step / 2, step), np.where(refused, 0, run)
            path, ahead, slope = new, further, gradient
        curvature, direction, data = probe(path, direction)
        gradient, size = _gradient(case, path, truth), _largest(path) + abs(case.x0)
        natural = size / (_largest(gradient) + curvature * size + data)
        if (_largest(_clip(path - natural * gradient) - path) <= _TOLERANCE * size).all():
            return path
        step = np.minimum(0.9 / curvature, np.where(step < before, step, 3 * step))


def _slope(gap: np.ndarray) -> np.ndarray:
    weight = gap * gap
    weight += 1
    np.reciprocal(np.sqrt(weight, out=weight), out=weight)
    weight += 0.5
    weight *= gap
    return weight


def _gradient(case: Planning, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return _add_moves(case.beta, _slope(x - targets), x, case.x0)


def _add_moves(beta: float, slope: np.ndarray, x: np.ndarray, start: float) -> np.ndarray:
    pull = x[1:] - x[:-1]
    pull *= beta
    slope[1:] += pull
    slope[:-1] -= pull
    slope[0] += beta * (x[0] - start)
    return slope


def _costs(case: Planning, x: np.ndarray, truth: np.ndarray) -> np.ndarray:
    square, moves = (x - truth) ** 2, np.diff(x, axis=0, prepend=np.float32(case.x0))
    return np.sqrt(1 + square) + square / 4 + case.beta / 2 * moves**2


def _clip(x: np.ndarray) -> np.ndarray:
    return np.clip(x, -BOUND, BOUND, out=x)


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("tnb,tnb->b", a, b)


def _largest(a: np.ndarray) -> np.ndarray:
    return np.abs(a).max(axis=0).max(axis=0)
