"""Self-contained HTML pages: for a user's problem, and for the reproduction of published studies."""
