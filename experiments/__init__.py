"""One script for each figure. Each has ``draw(quick)``, which returns its axes."""
