"""Online policies, one file per family."""
