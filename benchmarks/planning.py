"""The paper's planning experiment, at any size."""

from typing import NamedTuple

import numpy as np


class Planning(NamedTuple):
    """RHIG on `tracking` with `alpha = 1`, unit noise, and an OGD step of 1."""

    stages: int
    window: int
    draws: int
    beta: float = 0.5
    gamma: float = 0.7
    step: float = 0.5
    x0: float = 10.0

    @property
    def mean(self) -> np.ndarray:
        return (4 * np.sin(0.5 * np.arange(1, self.stages + 1))).astype(np.float32)

    @property
    def pivots(self) -> np.ndarray:
        """The reciprocal pivots of the optimum's tridiagonal matrix."""
        diagonal = np.r_[np.full(self.stages - 1, 1 + 2 * self.beta), 1 + self.beta]
        for t in range(1, self.stages):
            diagonal[t] -= self.beta**2 / diagonal[t - 1]
        return (1 / diagonal).astype(np.float32)
