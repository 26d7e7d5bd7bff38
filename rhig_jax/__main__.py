"""`python -m rhig_jax`."""

from rhig_jax.cli.app import main

main()
