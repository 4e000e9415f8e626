"""Where solves start: guesses, earlier solutions, and the search for other optima."""
