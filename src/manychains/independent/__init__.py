"""Monte Carlo with independent draws: integrals, rejection, weights, tests and the bootstrap."""
