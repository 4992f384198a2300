"""Which sites meet in each layer, and the noise between layers."""
