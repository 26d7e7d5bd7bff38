"""Ready-made stage and switching costs."""

from rhig_jax.problems.moves import SquaredMove
from rhig_jax.problems.stage_costs import Quadratic

__all__ = ["Quadratic", "SquaredMove"]
