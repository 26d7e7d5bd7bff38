"""Two problems from operations: right-sizing a data centre, and dispatching generators."""

import equinox as eqx
import jax.numpy as jnp

from rhig_jax.core import checks
from rhig_jax.core.arrays import Action, Numbers, Parameter, Scalar, safe_relu
from rhig_jax.errors import InputError
from rhig_jax.problems.moves import AbsoluteMove, SquaredMove, UpwardMove
from rhig_jax.problems.problem import Problem
from rhig_jax.problems.ramps import Ramp
from rhig_jax.problems.sets import Box
from rhig_jax.problems.staging import ByStage, Staged, staged

_BUSIEST = 0.85


class ServerCost(eqx.Module):
    """`energy x + delay x Q(load / x)`, where `Q(u) = u / (1 - u)` jobs wait at each server.

    A wrong forecast can leave fewer servers than load, where a queue has no steady state. So
    past 85% utilisation `Q` goes on as its own quadratic Taylor polynomial.
    """

    energy: Staged
    delay: Staged

    def __init__(self, energy: Numbers | ByStage, delay: Numbers | ByStage) -> None:
        self.energy = staged("energy", energy, checks.nonnegative)
        self.delay = staged("delay", delay, checks.nonnegative)

    def __call__(self, servers: Action, load: Parameter) -> Scalar:
        # Also below one server, where a solver may look but no action may go.
        running = jnp.where(servers < 0.5, 0.5, servers)
        beyond = servers - running
        use = safe_relu(load) / running
        over = safe_relu(use - _BUSIEST)
        idle = 1 - (use - over)
        jobs = 1 / idle - 1 + over / idle**2 + over**2 / idle**3
        slope = jobs - use * (1 / idle**2 + 2 * over / idle**3)
        return jnp.sum(self.energy * servers + self.delay * (running * jobs + beyond * slope))


def data_centre(
    servers: Numbers | ByStage,
    x0: Numbers,
    *,
    energy: Numbers | ByStage = 1.0,
    delay: Numbers | ByStage = 0.5,
    start_up: Numbers | ByStage = 12.0,
) -> Problem:
    """How many of `servers` to keep on, between 1 and all, as the load changes.

    The model follows Lin, Wierman, Andrew and Thereska (2011): each server is a processor-sharing
    queue. The load is in servers' worth of work, and the unit of cost is one server's energy for
    one stage. The default prices are illustrative.

    Args:
        servers: how many there are.
        x0: how many are on at the start.
        energy: the cost of a server for a stage.
        delay: the cost of a job in the system for a stage.
        start_up: the cost of starting a server; 12 is an hour's energy at 5-minute stages.
    """
    return Problem(ServerCost(energy, delay), UpwardMove(start_up), x0, feasible=Box(1.0, servers))


class DispatchCost(eqx.Module):
    """`sum(quadratic x² + linear x) + imbalance/2 (sum(x) - demand)²`, in $/h."""

    quadratic: Staged
    linear: Staged
    imbalance: Staged

    def __init__(
        self, quadratic: Numbers | ByStage, linear: Numbers | ByStage, imbalance: Numbers | ByStage
    ) -> None:
        self.quadratic = staged("quadratic", quadratic, checks.nonnegative)
        self.linear = staged("linear", linear, checks.floats)
        self.imbalance = staged("imbalance", imbalance, checks.nonnegative)

    def __call__(self, output: Action, demand: Parameter) -> Scalar:
        fuel = jnp.sum(self.quadratic * output**2 + self.linear * output)
        return fuel + jnp.sum(self.imbalance / 2 * (output.sum() - demand.sum()) ** 2)


def dispatch(
    x0: Numbers = (85.0, 135.0, 95.0),
    *,
    quadratic: Numbers | ByStage = (0.11, 0.085, 0.1225),
    linear: Numbers | ByStage = (5.0, 1.2, 1.0),
    lower: Numbers | ByStage = 10.0,
    upper: Numbers | ByStage = (250.0, 300.0, 270.0),
    imbalance: Numbers | ByStage = 5.0,
    wear: Numbers | ByStage = 1.0,
    ramp: Numbers | ByStage | Ramp | None = 40.0,
    fee: Numbers | ByStage | None = None,
) -> Problem:
    """Set several generators' output, in MW at hourly stages, against one net demand.

    The default fuel curves and limits are the three generators of MATPOWER's `case9`, less their
    constant terms. The other defaults are illustrative.

    Args:
        x0: each generator's output at the start, in MW.
        quadratic: fuel cost, in $/h per MW².
        linear: fuel cost, in $/MWh.
        lower: the least output, in MW.
        upper: the greatest output, in MW.
        imbalance: the weight of supply less demand, in $/h per MW².
        wear: the weight of a squared move, in $ per MW².
        ramp: the largest move, in MW per stage, or None.
        fee: a further cost of moving, in $ per MW.
    """
    if checks.floats("x0", x0).ndim != 1:
        raise InputError("x0 must list one output per generator, since demand is a single number.")
    switching = SquaredMove(wear) if fee is None else SquaredMove(wear) + AbsoluteMove(fee)
    cost = DispatchCost(quadratic, linear, imbalance)
    return Problem(cost, switching, x0, feasible=Box(lower, upper), ramp=ramp)
