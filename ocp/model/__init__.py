"""What the user states, its validation, and its compiled CasADi functions. Knows no solver."""
