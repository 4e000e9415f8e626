"""Calling CasADi, the settings of a solve, and the deadline, interrupt, progress and notes of a call."""
