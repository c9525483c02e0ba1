"""What every sampler stands on: the target, the kernel, random keys, and `advance`."""
