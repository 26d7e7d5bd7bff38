"""The paper's regret bounds, each with its terms and the conditions that it fails.

Lemma 1       constants, step_size          Theorem 3     construction, lower
Theorem 1     general                       Theorem 4     expected
Theorem 2     restarted_ogd                 Corollary 3   expected_restarted
Corollary 1   restarted                     Theorem 5     concentration
Corollary 2   long_window
"""

from rhig_jax.theory.lower import construction, lower
from rhig_jax.theory.measures import epoch_length, errors_by_lead, variation
from rhig_jax.theory.pathwise import general, long_window, restarted, restarted_ogd
from rhig_jax.theory.setting import constants, step_size
from rhig_jax.theory.stochastic import concentration, expected, expected_restarted
from rhig_jax.theory.window import best_window

__all__ = [
    "best_window",
    "concentration",
    "constants",
    "construction",
    "epoch_length",
    "errors_by_lead",
    "expected",
    "expected_restarted",
    "general",
    "long_window",
    "lower",
    "restarted",
    "restarted_ogd",
    "step_size",
    "variation",
]
