"""The options that state a problem."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from rhig_jax.errors import InputError

if TYPE_CHECKING:
    from rhig_jax.forecasts.scenario import Scenario
    from rhig_jax.problems.problem import Problem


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

    def require_beta(self) -> float:
        """The one option with no default."""
        if self.beta is None:
            raise InputError("--beta is missing. It weighs a move against a miss: try --beta 1.")
        return self.beta

    def start(self, scenario: "Scenario") -> object:
        """`x0` for this scenario."""
        return scenario.forecasts[0, 0] if self.x0 is None else self.x0

    def problem(self, scenario: "Scenario") -> "Problem":
        """The problem that these options state."""
        import rhig_jax as rj

        feasible = self.bounds and rj.Box(*self.bounds)
        return rj.tracking(self.alpha, self.require_beta(), self.start(scenario), feasible=feasible)  # type: ignore[arg-type]
