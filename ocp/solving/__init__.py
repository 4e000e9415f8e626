"""From a problem to a checked solution: `solve`, `cross_check` and `verify`."""
