"""The ways to evolve weights. Each folder holds its store, its cost, its step and what it saves."""
