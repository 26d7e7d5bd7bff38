"""The options that state a problem."""

import dataclasses
import enum
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rhig_jax.errors import InputError

if TYPE_CHECKING:
    from rhig_jax.forecasts.scenario import Scenario
    from rhig_jax.problems.problem import Problem


class Move(enum.StrEnum):
    """The kinds of switching cost."""

    squared = "squared"
    absolute = "absolute"
    upward = "upward"


@dataclasses.dataclass
class Costs:
    """What a miss and a move cost, and what is allowed."""

    beta: Annotated[float | None, typer.Option(help="The weight of a move. Required.")] = None
    alpha: Annotated[float, typer.Option(help="The weight of a miss.")] = 1.0
    x0: Annotated[
        float | None, typer.Option(help="The action before the start. Default: the first forecast.")
    ] = None
    bounds: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="Limits on the action.")
    ] = None
    ramp: Annotated[float | None, typer.Option(help="The largest move.")] = None
    move: Annotated[Move, typer.Option(help="How a move is charged.")] = Move.squared
    plus_squared: Annotated[
        float | None, typer.Option(metavar="WEIGHT", help="Add a squared move to that.")
    ] = None
    huber: Annotated[
        float | None, typer.Option(metavar="WIDTH", help="Charge a miss linearly past this size.")
    ] = None
    shortfall: Annotated[
        float | None, typer.Option(metavar="WEIGHT", help="Replaces --alpha below the target.")
    ] = None

    def require_beta(self) -> float:
        """The one option with no default."""
        if self.beta is None:
            raise InputError("--beta is missing. It weighs a move against a miss: try --beta 1.")
        return self.beta

    def start(self, scenario: "Scenario") -> Any:
        """`x0` for this scenario. With a ramp, the default is brought inside the bounds."""
        if self.x0 is not None:
            return self.x0
        first = scenario.forecasts[0, 0]
        return first.clip(*self.bounds) if self.bounds and self.ramp is not None else first

    def problem(self, scenario: "Scenario") -> "Problem":
        """The problem that these options state."""
        import rhig_jax as rj

        moves: dict[Move, Any] = {
            Move.squared: rj.costs.SquaredMove,
            Move.absolute: rj.costs.AbsoluteMove,
            Move.upward: rj.costs.UpwardMove,
        }
        move: Any = moves[self.move](self.require_beta())
        if self.plus_squared is not None:
            move += rj.costs.SquaredMove(self.plus_squared)
        miss: Any = rj.costs.Quadratic(self.alpha)
        if self.shortfall is not None:
            width = math.inf if self.huber is None else self.huber
            miss = rj.costs.Asymmetric(self.shortfall, self.alpha, width)
        elif self.huber is not None:
            miss = rj.costs.Huber(self.huber, self.alpha)
        feasible = self.bounds and rj.Box(*self.bounds)
        return rj.Problem(miss, move, self.start(scenario), feasible=feasible, ramp=self.ramp)
