"""Running policies: one history, many draws, exact distributions, and live."""
