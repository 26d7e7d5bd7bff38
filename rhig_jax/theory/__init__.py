"""The paper's regret bounds. Their public names are in `rhig_jax.bounds`."""
