"""Training a kernel's settings by gradient."""
