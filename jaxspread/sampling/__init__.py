"""Monte Carlo over strings, for chains too long to evolve exactly."""
