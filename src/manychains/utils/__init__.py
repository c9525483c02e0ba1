"""Pytrees, numerics, checks of arguments, the machine: nothing that knows a sampler."""
