"""What a run begins with: a sum of Pauli strings, or a product state."""
