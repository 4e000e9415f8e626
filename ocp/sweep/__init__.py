"""The RK4 forward-backward sweep. It shares only the compiled model, and the checks, with collocation."""
