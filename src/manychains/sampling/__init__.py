"""The ways to run MCMC: `sample`, `sample_each`, `warm_up`, `run_chains`, and their results."""
