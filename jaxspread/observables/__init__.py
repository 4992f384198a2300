"""What can be asked of the weights, of operators and of states, however they are held."""
