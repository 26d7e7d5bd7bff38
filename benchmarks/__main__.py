"""Time `monte_carlo` beside NumPy."""

import os
import resource
import statistics
from functools import partial

import jax
import numpy as np

import rhig_jax as rj
from benchmarks.peers import blocked_numpy
from benchmarks.planning import Planning
from benchmarks.timing import fastest, ratio, side_by_side

jax.config.update("jax_num_cpu_devices", os.cpu_count())


def ours(case: Planning) -> jax.Array:
    problem, model = (
        rj.tracking(1.0, case.beta, case.x0),
        rj.Autoregressive(case.gamma, 1, case.mean),
    )
    policy = rj.RHIG(case.window, case.step)
    return rj.monte_carlo(problem, policy, model, jax.random.key(0), case.draws).regrets


ours(Planning(20, 10, 10_000_000)).block_until_ready()
print(f"Ten million draws: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
for case in (Planning(20, 10, 524_288), Planning(1000, 24, 8192)):
    peer = fastest(partial(blocked_numpy.monte_carlo, case, 2**k) for k in range(7, 14))
    mine, theirs = np.asarray(ours(case)), peer()
    assert abs(mine.mean() - theirs.mean()) < 6 * mine.std() / case.draws**0.5
    times = side_by_side({"rhig_jax": partial(ours, case), "NumPy": peer})
    medians = {name: f"{1e3 * statistics.median(t):.0f} ms" for name, t in times.items()}
    print(case[:3], medians, f"{ratio(times['NumPy'], times['rhig_jax']):.1f} times NumPy")
