"""Many solves over parameter values."""
