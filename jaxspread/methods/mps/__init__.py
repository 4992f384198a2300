"""The weights of a long chain as a matrix-product state, with a bond of fixed size."""
