"""States as a start: their weights are the mean squares of Pauli expectation values."""
