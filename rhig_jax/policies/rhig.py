"""Receding Horizon Inexact Gradient: Algorithm 2 of Li and Li (2020)."""

from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rhig_jax.core import checks
from rhig_jax.core.arrays import Numbers, Scalar, Stage, replace
from rhig_jax.policies.descent import default_move
from rhig_jax.policies.initialisers import Initialiser
from rhig_jax.policies.policy import Decision, tunable
from rhig_jax.policies.receding import Neighbourhood, RecedingGradient, at_iteration, per_iteration
from rhig_jax.problems.constants import Constants
from rhig_jax.problems.instance import Instance


class RHIG(RecedingGradient):
    """One projected gradient step on each stage for each of its last `window` forecasts.

    On `scenario.exact()` this is RHGD, the paper's Algorithm 1.

    Args:
        window: the lookahead `W`, zero or more. It may exceed the horizon and the leads on hand.
        step_size: the paper's `eta`: a number, or one per iteration, first iteration first.
            Default `2 / (alpha + L)`, or `1 / L` where `alpha` is zero.
        init: makes the first guess at each stage. Default `OGD()`.
        momentum: heavy-ball momentum, a number or one per iteration. Default zero.
    """

    step_size: Array | None = tunable("positive")
    momentum: Array | None = tunable("number")

    def __init__(
        self,
        window: int,
        step_size: Numbers | None = None,
        init: Initialiser | None = None,
        *,
        momentum: Numbers | None = None,
    ) -> None:
        super().__init__(window, init)
        self.step_size = per_iteration("step_size", step_size)
        self.momentum = per_iteration("momentum", momentum)
        if self.step_size is not None:
            checks.nonnegative("step_size", self.step_size)

    def update(self, problem: Instance, stage: Stage, k: Array, near: Neighbourhood) -> Decision:
        action, cost = near.actions[problem.order], partial(near.cost, problem, stage)
        if self.step_size is None:
            move = default_move(problem, cost, action, _default_step(problem.constants))
        else:
            move = -at_iteration(self.step_size, k) * jax.grad(cost)(action)
        if self.momentum is not None:
            move += at_iteration(self.momentum, k) * (action - near.before[problem.order])
        return Decision(problem.project(stage, action + move))

    def explicit(self, problem: Instance) -> Self:
        step = _default_step(problem.constants) if self.step_size is None else self.step_size
        momentum = jnp.zeros_like(step) if self.momentum is None else self.momentum
        shape = (self.window // problem.order,)
        step, momentum = jnp.broadcast_to(step, shape), jnp.broadcast_to(momentum, shape)
        return replace(super().explicit(problem), step_size=step, momentum=momentum)

    def amplification(self, constants: Constants, stages: int) -> float:
        growth = super().amplification(constants, stages)
        if self.step_size is None and self.momentum is None:
            return growth
        shape = self.window // constants.order
        step = _default_step(constants) if self.step_size is None else self.step_size
        steps = np.broadcast_to(np.asarray(step, float), shape)
        momenta = np.broadcast_to(np.asarray(0 if self.momentum is None else self.momentum), shape)
        curvatures = np.linspace(float(constants.alpha), float(constants.L), 64)
        error = before = np.ones_like(curvatures)
        for eta, mu in zip(steps, momenta, strict=True):
            moved = (1 - eta * curvatures) * error + mu * (error - before)
            error, before = np.clip(moved, -1e30, 1e30), error
        return max(growth, float(np.abs(error).max()))

    def stable_steps(self, constants: Constants) -> str:
        with np.errstate(divide="ignore"):
            own, guess = 2 / np.asarray(constants.L), 2 / np.asarray(constants.l_f)
        return (
            f"A constant step_size is stable between 0 and 2/L = {own:.4g} (with momentum "
            f"below 1), and the initialiser's between 0 and 2/l_f = {guess:.4g}."
        )


def _default_step(constants: Constants) -> Scalar:
    return 2 / (jnp.where(constants.alpha > 0, constants.alpha, constants.L) + constants.L)
