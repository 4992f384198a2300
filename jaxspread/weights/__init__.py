"""The tensor of Pauli-string weights, and the observables that read it."""
