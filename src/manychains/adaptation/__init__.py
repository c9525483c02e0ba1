"""Warm-up, pooled over chains.

Chains run in short rounds of the same compiled program that later samples. Between rounds the
host fits new settings to what all chains recorded, in NumPy, so adaptation compiles nothing.
"""
