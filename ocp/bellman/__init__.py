"""The value function on a grid. It shares only the compiled model with the other solvers."""
