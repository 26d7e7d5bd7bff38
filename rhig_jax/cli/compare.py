"""`rhig compare`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rhig_jax.cli.console import note, progress, start_jax
from rhig_jax.errors import InputError


def compare(
    archive: Annotated[Path, typer.Argument(help="A file of forecasts and actuals.")],
    beta: Annotated[float, typer.Option(help="The weight of the switching cost.")],
    alpha: Annotated[float, typer.Option(help="The weight of the tracking cost.")] = 1.0,
    x0: Annotated[float | None, typer.Option(help="Default: the first forecast.")] = None,
    bounds: Annotated[tuple[float, float] | None, typer.Option(metavar="LO HI")] = None,
    policies: Annotated[str, typer.Option(help="Comma-separated.")] = "rhig,mpc,chc,afhc",
    windows: Annotated[str, typer.Option(help="Comma-separated.")] = "1,6,12",
    plot: Annotated[Path | None, typer.Option(help="Save regret against window.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Back-test policies on real forecasts."""
    start_jax()
    import rhig_jax as rj
    from rhig_jax.plots import style
    from rhig_jax.policies.catalogue import named_policies

    try:
        chosen = named_policies(policies.split(","), [int(w) for w in windows.split(",")])
    except ValueError as error:
        raise InputError(f"--policies {policies} --windows {windows}: {error}") from error
    if plot:
        style.check_figure_path(plot)
    read = rj.read_archive(archive)
    note("\n".join(read.notes))
    start = read.scenario.forecasts[0, 0] if x0 is None else x0
    problem = rj.tracking(alpha, beta, start, feasible=bounds and rj.Box(*bounds))
    with progress("Comparing") as report:
        result = rj.compare(problem, chosen, read.scenario, progress=report)
    if as_json:
        rows = [row | {"policy": row["policy"].lower()} for row in result.sheet().rows]
        summary = {"stages": result.stages, "optimal_cost": float(result.optimal_cost)}
        print(json.dumps(summary | {"results": rows}, indent=2))
    else:
        print(result)
    if plot:
        figure, (ax,) = style.panels(1)
        result.plot(ax)
        style.save(figure, plot)
