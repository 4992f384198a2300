"""Pauli labels, their groupings into levels, and operators written as text."""
