"""Distributions of two-site gates, and the transition matrices that they give."""
