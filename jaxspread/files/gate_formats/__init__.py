"""The formats of a gate file, one to a module. `gate_files.read_gate` chooses among them."""
