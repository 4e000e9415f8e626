"""Adaptive integration with jumps and guards. It shares no numerics with either solver, so it can check both."""
