"""Layers of small matrices applied to a raw array. There is no physics here."""
