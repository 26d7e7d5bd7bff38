"""Read a file of past forecasts and actuals into a scenario."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from rhig_jax.errors import InputError
from rhig_jax.forecasts.scenario import Scenario


@dataclasses.dataclass(frozen=True)
class Archive:
    """A scenario, the time of each of its stages, and an account of how the file was read."""

    scenario: Scenario
    times: pd.Index
    notes: tuple[str, ...]


def read_archive(path: str | Path) -> Archive:
    """Read a wide (`time, actual, f1, f2, ...`) or Nixtla-style long CSV file."""
    try:
        frame = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {error}. Give a CSV file, plain or gzipped."
        ) from error
    names = [str(name) for name in frame]
    leads = [name for name in names if re.fullmatch(r"[fhk][1-9]\d*", name)]
    if {"ds", "cutoff", "y"} <= set(frame):
        return _long(frame)
    if not leads or len(frame.columns) != len(leads) + 2:
        raise InputError(
            f"{path} has columns {list(frame)}. Give a time, an actual and f1, f2, ..., or "
            "Nixtla's ds, cutoff, y and a model."
        )
    time, actual = (name for name in names if name not in leads)
    frame = frame.assign(**{time: _times(frame[time])}).sort_values(time)
    leads.sort(key=lambda name: int(name[1:]))
    scenario = Scenario(frame[actual].to_numpy()[1:], frame[leads].to_numpy()[:-1])
    return Archive(scenario, pd.Index(frame[time][1:]), ("Wide layout.",))


def _long(frame: pd.DataFrame) -> Archive:
    frame = frame.assign(ds=_times(frame["ds"]), cutoff=_times(frame["cutoff"]))
    models = [name for name in frame if name not in ("unique_id", "ds", "cutoff", "y")]
    if len(models) != 1 or frame.duplicated(["ds", "cutoff"]).any():
        raise InputError("The file holds several models or series. Keep one of each.")
    frame = frame[frame["cutoff"] < frame["ds"]]
    truth = frame.groupby("ds")["y"].first()
    issues = frame.pivot(index="cutoff", columns="ds", values=models[0]).ffill()
    newest = issues.index.searchsorted(truth.index) - 1
    leads = int(frame.groupby("cutoff").size().max())
    targets = np.minimum(np.arange(len(truth))[:, None] + np.arange(leads), len(truth) - 1)
    forecasts = pd.DataFrame(issues.to_numpy()[newest[:, None], targets]).ffill(axis=1)
    return Archive(Scenario(truth.to_numpy(), forecasts.to_numpy()), truth.index, ("Long layout.",))


def _times(column: pd.Series) -> pd.Series:
    return column if column.dtype.kind == "i" else pd.to_datetime(column, utc=True)
