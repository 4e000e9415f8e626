"""One solve on one mesh: the Radau rule, the unknowns, the transcription and IPOPT."""
