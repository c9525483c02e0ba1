"""Models from NumPyro, PyMC and Bambi, and the model files of the command line."""
