"""Correct forecasts before a policy sees them."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Numbers, Paths, Stage, replace
from rhig_jax.errors import InputError
from rhig_jax.forecasts.draws import Draws
from rhig_jax.policies.policy import (
    BlockPolicy,
    Decision,
    Information,
    Policy,
    Rollout,
    State,
    tunable,
)
from rhig_jax.problems.constants import Constants
from rhig_jax.problems.instance import Instance


class Corrected(BlockPolicy):
    """Any policy, shown `last + trust (forecast - bias - last)` in place of each forecast.

    `last` is the last observed value; before there is one, it is the first lead less its bias.

    Args:
        policy: the policy to wrap.
        bias: how much forecasts run high: a number, `[leads]` or `[leads, p]`.
        trust: 1 believes the forecast and 0 falls back on `last`; shaped likewise.
    """

    policy: Policy
    bias: Array = tunable("error")
    trust: Array = tunable("number")

    def __init__(self, policy: Policy, bias: Numbers = 0.0, trust: Numbers = 1.0) -> None:
        checks.instance_of("policy", policy, Policy, "RHIG(window) or MPC(window)")
        self.policy = policy
        self.bias, self.trust = checks.floats("bias", bias), checks.floats("trust", trust)

    @property
    def leads(self) -> int:
        return self.policy.leads

    @property
    def name(self) -> str:
        return f"corrected {self.policy.name}"

    @property
    def window(self) -> int | None:
        """That of the wrapped policy, if it has one."""
        return getattr(self.policy, "window", None)

    def check(self, problem: Instance) -> None:
        self.policy.check(problem)
        leads, size = self.leads, problem.parameters
        for name, value in (("bias", self.bias), ("trust", self.trust)):
            if value.shape not in ((), (leads,), (leads, 1), (leads, size)):
                raise InputError(
                    f"{name} has shape {list(value.shape)}, but {self.policy.name} reads {leads} "
                    f"leads of size {size}. Give a number, [{leads}] or [{leads}, {size}]."
                )

    def explicit(self, problem: Instance) -> Self:
        shape = (self.leads, problem.parameters)
        bias, trust = (jnp.broadcast_to(table[..., 0], shape) for table in self._tables())
        return replace(self, policy=self.policy.explicit(problem), bias=bias, trust=trust)

    def surrogate(self, problem: Instance) -> Instance:
        return self.policy.surrogate(problem)

    def with_window(self, window: int) -> Self:
        return replace(self, policy=self.policy.with_window(window))

    def amplification(self, constants: Constants, stages: int) -> float:
        return self.policy.amplification(constants, stages)

    def stable_steps(self, constants: Constants) -> str:
        return self.policy.stable_steps(constants)

    def init_block(self, problem: Instance, forecast: Array) -> State:
        return self.policy.init_block(problem, self._row(jnp.zeros((), int), forecast, forecast[0]))

    def step_block(
        self, problem: Instance, stage: Stage, state: State, known: Information
    ) -> tuple[State, Decision]:
        forecast = self._row(stage, known.forecast, known.observed)
        observed = jnp.where(stage == 0, forecast[0], known.observed)
        shown = Information(forecast, observed, known.history)
        return self.policy.step_block(problem, stage, state, shown)

    def sweep(self, problem: Instance, draws: Draws) -> Rollout | None:
        bias, trust = self._tables()
        last = jnp.concatenate([draws.row(0, 1) - bias[:1], draws.truth[:-1]])
        return self.policy.sweep(problem, _CorrectedDraws(draws.truth, draws, last, bias, trust))

    def _tables(self) -> tuple[Array, Array]:
        """Bias and trust as `[leads, p or 1, 1]`."""

        def table(value: Array) -> Array:
            return (value if value.ndim else jnp.full(self.leads, value)).reshape(self.leads, -1, 1)

        return table(self.bias), table(self.trust)

    def _row(self, stage: Stage, forecast: Paths, observed: Array) -> Paths:
        bias, trust = self._tables()
        last = jnp.where(stage == 0, forecast[0] - bias[0], observed)[None]
        return _correct(forecast, last, bias, trust)


class _CorrectedDraws(Draws):
    raw: Draws
    last: Paths
    bias: Array
    trust: Array

    def forecast(self, issue: Array, target: Array) -> Paths:
        lead = jnp.minimum(target - issue, len(self.bias) - 1)
        raw = self.raw.forecast(issue, target)
        return _correct(raw, self.last[issue], self.bias[lead], self.trust[lead])


def _correct(forecast: Paths, last: Paths, bias: Array, trust: Array) -> Paths:
    return last + trust * (forecast - bias - last)
