"""MCMC kernels, each in a file of its name; the combinators that nest them; and their parts."""
