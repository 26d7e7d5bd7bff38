"""Compare four policies over the window by Monte Carlo, and leave a figure."""

import sys
from pathlib import Path

import jax.numpy as jnp

import rhig_jax as rj
from rhig_jax.plots import style
from rhig_jax.policies.catalogue import named_policies

problem = rj.tracking(alpha=1.0, beta=0.5, x0=10.0)
model = rj.Autoregressive(gamma=0.7, sigma=1.0, mean=4 * jnp.sin(0.5 * jnp.arange(1, 21)))
table = rj.compare(problem, named_policies(["rhig", "mpc", "chc", "afhc"], range(1, 11)), model)
print(table)
figure, (ax,) = style.panels(1)
table.plot(ax)
style.save(figure, Path(sys.argv[1]) / "windows.png")
