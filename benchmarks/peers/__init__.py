"""The same computations, written as well as we can with other tools."""
