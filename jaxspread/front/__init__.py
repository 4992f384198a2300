"""The front of an operator on an infinite chain, from the 4x4 binary transition alone."""
