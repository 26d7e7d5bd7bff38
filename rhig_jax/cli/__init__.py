"""The `rhig` command: arguments, progress and exit codes. JAX loads only once a command runs."""
