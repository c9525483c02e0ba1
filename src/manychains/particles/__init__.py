"""Sequential Monte Carlo: the SMC sampler, the particle filter, smoothing and particle Gibbs."""
