"""`rhig compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rhig_jax.cli.console import note, progress, start_jax
from rhig_jax.cli.costs import Costs
from rhig_jax.cli.options import AsJson, whole_numbers
from rhig_jax.cli.reading import ArchivePath, Reading

if TYPE_CHECKING:
    from rhig_jax.evaluate.report import Sheet
    from rhig_jax.files.policies import Saved
    from rhig_jax.forecasts.scenario import Scenario
    from rhig_jax.problems.problem import Problem


def compare(
    archive: ArchivePath,
    costs: Costs,
    reading: Reading,
    policies: Annotated[
        str, typer.Option(help="Comma-separated names, or saved .json files.")
    ] = "rhig,mpc,chc,afhc",
    windows: Annotated[str, typer.Option(help="Comma-separated lookaheads.")] = "1,6,12",
    load: Annotated[
        list[Path] | None,
        typer.Option(help="Add a saved policy. With no --beta, its problem is used too."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Save a figure of regret by window.")] = None,
    as_json: AsJson = False,
) -> None:
    """Back-test policies on real forecasts.

    \b
    Example:
      rhig compare forecasts.csv --beta 10 --policies rhig,mpc --windows 1,6,12
    """
    lookaheads, names = whole_numbers("--windows", windows), policies.split(",")
    files = [*(load or []), *(Path(name) for name in names if name.endswith(".json"))]
    if not files:
        costs.require_beta()
    start_jax()
    import rhig_jax as rj
    from rhig_jax.policies.catalogue import named_policies

    chosen = named_policies([name for name in names if not name.endswith(".json")], lookaheads)
    saved = [rj.load_policy(file) for file in files]
    labels = [policy.name for policy in chosen] + [file.stem for file in files]
    if plot:
        from rhig_jax.plots.style import check_figure_path

        check_figure_path(plot)
    scenario = reading.read(archive).scenario
    problem = _problem(costs, saved, scenario)
    with progress("Comparing") as report:
        entrants = chosen + [each.policy for each in saved]
        result = rj.compare(problem, entrants, scenario, progress=report).renamed(labels)
    sheet = result.sheet()
    if as_json:
        rows = [row | {"policy": row["policy"].lower()} for row in sheet.rows]
        summary = {"stages": result.stages, "optimal_cost": float(result.optimal_cost)}
        print(json.dumps(summary | {"results": rows}, indent=2))
    else:
        print(result)
    if plot:
        _save_plot(sheet, plot)


def _problem(costs: Costs, saved: "list[Saved]", scenario: "Scenario") -> "Problem":
    """As the options state it, or else as it was saved, starting where this archive does."""
    from rhig_jax.core import checks
    from rhig_jax.core.arrays import replace
    from rhig_jax.errors import InputError

    if costs.beta is not None or saved[0].problem is None:
        return costs.problem(scenario)
    if costs != Costs(x0=costs.x0):
        raise InputError("Options that change the costs need --beta too. Give it, or drop them.")
    note("The costs are those saved with the first policy; give --beta to state others.")
    return replace(saved[0].problem, x0=checks.floats("x0", costs.start(scenario)))


def _save_plot(sheet: "Sheet", path: Path) -> None:
    from rhig_jax.plots import style
    from rhig_jax.plots.windows import plot_rows

    figure, (ax,) = style.panels(1)
    plot_rows(sheet.rows, ax)
    style.save(figure, path)
