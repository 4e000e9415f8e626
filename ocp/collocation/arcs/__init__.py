"""Detecting arcs in a survey, revising them, and meshing them."""
