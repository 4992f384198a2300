"""Planning a run, running it, and restarting it."""
