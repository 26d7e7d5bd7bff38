"""The best path in hindsight."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from rhig_jax.core import checks
from rhig_jax.core.arrays import Flags, Numbers, Paths, Scalar, nan_unless, only_draw
from rhig_jax.errors import ConvergenceError
from rhig_jax.forecasts.scenario import as_series
from rhig_jax.problems.instance import Instance
from rhig_jax.problems.problem import Problem
from rhig_jax.solvers.banded import Banded
from rhig_jax.solvers.curvature import instantiate
from rhig_jax.solvers.objective import Segment
from rhig_jax.solvers.solve import factor_hessian, minimise

SOLVER_ADVICE = (
    "Check that the costs are convex, smooth and finite on the feasible set. For a price per "
    "unit moved use costs.AbsoluteMove, not jnp.abs; and write "
    "jnp.sum(v**2) rather than jnp.linalg.norm(v)**2, whose gradient is NaN at zero. For a "
    "stiff problem use float64, or pass Problem(..., solver=SolverOptions(max_iterations=...))."
)


class Optimum(eqx.Module):
    """The best actions `[T, n]` and their total cost, which is NaN unless `converged`."""

    actions: Float[Array, "T n"]
    cost: Scalar
    converged: Bool[Array, ""]


class Hindsight(eqx.Module):
    """Solves one problem for block after block of draws, factoring what they share only once."""

    problem: Instance
    hessian: Banded | None

    def __init__(self, problem: Instance) -> None:
        self.problem = problem
        assert problem.stages is not None
        truth = jnp.zeros((problem.stages, problem.parameters, 1), problem.history.dtype)
        self.hessian = factor_hessian(Segment.whole(problem, truth)) if problem.linear else None

    def solve(self, truth: Paths) -> tuple[Paths, Float[Array, "T draws"], Flags]:
        """The best paths, their cost by stage, and whether each converged."""
        whole = Segment.whole(self.problem, truth)
        start = jnp.broadcast_to(whole.history[-1:], (len(truth), *whole.history.shape[1:]))
        path, converged = minimise(whole, start, self.hessian)
        return path, whole.costs(path), converged


def offline_optimum(problem: Problem, truth: Numbers) -> Optimum:
    """The best actions for parameters that are known in advance, `[T]` or `[T, p]`.

    Raises `ConvergenceError` if the solve fails. Under `jit` it sets `converged` instead.
    """
    series = as_series("truth", truth)
    stages, size = series.shape
    optimum: Optimum = _optimum(instantiate(problem, stages, size, series.dtype), series)
    if (converged := checks.known(optimum.converged)) is not None and not converged:
        raise ConvergenceError(f"The hindsight optimum did not converge. {SOLVER_ADVICE}")
    return optimum


@jax.jit
def _optimum(problem: Instance, truth: Array) -> Optimum:
    actions, costs, converged = only_draw(Hindsight(problem).solve(truth[..., None]))
    return Optimum(actions, nan_unless(converged, costs.sum()), converged)
