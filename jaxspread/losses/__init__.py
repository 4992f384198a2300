"""The mean and the variance of a loss, and of its gradient, over the angles of a circuit."""
