"""The peers' statements of a portable problem. This runs in their own environment, and imports nothing from `ocp`."""
