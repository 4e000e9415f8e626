"""Running policies, and finding those of a simple form: rules, calendars, counts and thresholds."""
