"""Circuits from Qiskit, Cirq, Stim and OpenQASM. Those libraries do all the parsing."""
