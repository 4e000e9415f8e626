"""Checks of a trajectory that use neither solver's numerics: Pontryagin's conditions and an independent integration."""
