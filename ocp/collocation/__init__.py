"""Radau collocation: guess, scaling, mesh, transcription, IPOPT, arcs and refinement."""
