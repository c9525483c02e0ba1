"""A model's marginal likelihood, or evidence, by bridge sampling from draws of its posterior."""
