"""A problem fixed to its sizes, precision and horizon: what policies and solvers are handed."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from rhig_jax.core.arrays import Action, Parameter, Scalar, Stage
from rhig_jax.problems.constants import Constants
from rhig_jax.problems.problem import SolverOptions
from rhig_jax.problems.sets import FeasibleSet
from rhig_jax.problems.staging import at_stage


class Instance(eqx.Module):
    """Costs and projections by stage, for one draw.

    Attributes:
        history: the `order` actions before the first stage, oldest first.
        stages: `T`, or None in a live run with no known end.
        quadratic_costs: whether `f`, and `d`, is a proven polynomial of degree two at most.
    """

    f: Callable[..., Scalar]
    d: Callable[..., Scalar]
    history: Array
    feasible: FeasibleSet | None
    declared: Constants | None
    derived: Constants | None
    stages: int | None = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    quadratic_costs: tuple[bool, bool] = eqx.field(static=True)
    solver: SolverOptions = eqx.field(static=True)

    @property
    def order(self) -> int:
        """How many earlier actions the switching cost reads."""
        return len(self.history)

    @property
    def size(self) -> int:
        """The size `n` of an action."""
        return self.history.shape[1]

    @property
    def constants(self) -> Constants:
        """The curvature as declared, or else as derived or estimated."""
        assert self.known_constants is not None, "Curvature is filled in before a policy runs."
        return self.known_constants

    @property
    def known_constants(self) -> Constants | None:
        """`constants`, or None where they have yet to be estimated."""
        return self.derived if self.declared is None else self.declared

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian of the total cost is constant."""
        return all(self.quadratic_costs)

    @property
    def linear(self) -> bool:
        """Whether the optimum is an affine function of the parameters."""
        return self.quadratic and self.feasible is None

    def exists(self, stage: Stage) -> Array:
        """Whether this stage lies inside the horizon."""
        return stage >= 0 if self.stages is None else (stage >= 0) & (stage < self.stages)

    def stage_cost(self, stage: Stage, action: Action, parameter: Parameter) -> Scalar:
        """`f(x, theta)`."""
        return at_stage(self.f, stage)(action, parameter)

    def stage_gradient(self, stage: Stage, action: Action, parameter: Parameter) -> Action:
        """The gradient of `f` in the action."""
        return jnp.asarray(jax.grad(self.stage_cost, 1)(stage, action, parameter))

    def switching_cost(self, stage: Stage, actions: Sequence[Action]) -> Scalar:
        """`d` of `order + 1` actions, oldest first, the last being this stage's."""
        return at_stage(self.d, stage)(*reversed(actions))

    def local_cost(self, stage: Stage, near: Sequence[Action], parameter: Parameter) -> Scalar:
        """Every term that holds this stage's action, the middle one of `2 order + 1`."""
        r = self.order
        cost = self.stage_cost(stage, near[r], parameter)
        cost += self.switching_cost(stage, near[: r + 1])
        for ahead in range(1, r + 1):
            later = self.switching_cost(stage + ahead, near[ahead : ahead + r + 1])
            cost += later if self.stages is None else later * (stage + ahead < self.stages)
        return cost

    def project(self, stage: Stage, action: Action, previous: Action | None = None) -> Action:
        """The nearest feasible action; given `previous`, the nearest that may follow it."""
        return action if self.feasible is None else at_stage(self.feasible, stage).project(action)
