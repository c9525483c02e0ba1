"""What every method stands on: targets, kernels, positions, randomness and checks."""
