"""Means whose derivatives are right, although a sampler's path has none."""
