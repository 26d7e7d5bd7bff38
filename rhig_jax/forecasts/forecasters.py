"""Forecasts for a series that comes with none.

Each takes `series` `[T]` and gives `[T, leads]`. Entry `[i, j]` predicts `series[i + j]` from
`series[:i]` alone, so row 0, which has no past, is NaN.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_ROWS_PER_COEFFICIENT = 5
_RANK_TOLERANCE = 1e-8


def persistence(series: np.ndarray, leads: int) -> np.ndarray:
    """The last value seen, at every lead."""
    return np.repeat(np.append(np.nan, series[:-1])[:, None], leads, axis=1)


def seasonal_naive(series: np.ndarray, leads: int, period: int) -> np.ndarray:
    """The last value seen at the target's point of the season; until there is one, persistence."""
    forecasts = persistence(series, leads)
    for column in range(leads):
        back = period - column % period
        forecasts[back:, column] = series[:-back]
    return forecasts


def autoregression(series: np.ndarray, leads: int, lags: int) -> np.ndarray:
    """Least squares on the last `lags` values and a constant; persistence until it can be fitted.

    It is refitted on the whole past each time that has grown by a tenth, which keeps the cost
    linear in `T`.
    """
    forecasts = persistence(series, leads)
    start = lags + _ROWS_PER_COEFFICIENT * (lags + 1)
    if start >= len(series):
        return forecasts
    # Measured from the first value, since the mean of the series would be a look ahead.
    windows = sliding_window_view(series - series[0], lags + 1)
    products, sums, used = np.zeros((lags + 1, lags + 1)), np.zeros(lags + 1), 0
    while start < len(series):
        fresh, used = windows[used : start - lags], start - lags
        products += fresh.T @ fresh
        sums += fresh.sum(axis=0)
        weights, constant = _fit(products / used, sums / used)
        stop = min(start + start // 10 + 1, len(series))
        recent = windows[used : stop - lags, :-1]
        for column in range(leads):
            ahead = constant + (recent * weights).sum(axis=1)
            forecasts[start:stop, column] = series[0] + ahead
            recent = np.column_stack([recent[:, 1:], ahead])
        start = stop
    return forecasts


def _fit(moments: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights, oldest lag first, and the constant."""
    covariance = moments - np.outer(means, means)
    weights = np.linalg.lstsq(covariance[:-1, :-1], covariance[:-1, -1], rcond=_RANK_TOLERANCE)[0]
    # A root outside the unit circle would make far leads explode, so all are drawn in to it.
    radius = np.abs(np.roots(np.append(1, -weights[::-1]))).max(initial=1)
    weights = weights / radius ** np.arange(len(weights), 0, -1)
    return weights, means[-1] - weights @ means[:-1]
