"""Other people's problems with known optima. Each function names where its problem is found."""
