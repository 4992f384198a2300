"""Comparing exact runs with the front theory; sweeping and optimising over parameters."""
