"""Monte Carlo over strings, for circuits too large to evolve exactly."""
