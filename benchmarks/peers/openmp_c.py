"""Compile and call rhig.c."""

import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.planning import Planning


@functools.cache
def _library() -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    compiler, source = os.environ.get("CC", "cc"), Path(__file__).with_name("rhig.c")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([compiler, *flags, "-c", source], cwd=folder, check=True)
        # Linked apart, since -ffast-math here would change rounding in the whole process.
        link = [compiler, "-shared", "-fopenmp", "rhig.o", "-o", "rhig.so", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        return ctypes.CDLL(str(Path(folder, "rhig.so")))


def monte_carlo(case: Planning, shocks: np.ndarray | None = None) -> np.ndarray:
    """The regret of every draw, from `[T, draws]` shocks if given."""
    out, given = np.empty(case.draws, np.float32), None
    if shocks is not None:
        lanes = ctypes.c_int.in_dll(_library(), "lanes").value
        given = np.ascontiguousarray(shocks.reshape(case.stages, -1, lanes).transpose(1, 0, 2))
    arrays = (case.mean, case.pivots, given, out)
    pointers = [None if a is None else a.ctypes.data_as(ctypes.c_void_p) for a in arrays]
    _library().regrets(*case[:3], *map(ctypes.c_float, case[3:]), *pointers)
    return out
