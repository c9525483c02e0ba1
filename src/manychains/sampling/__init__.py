"""From a kernel to a diagnosed run: the scan, the driver, placement and the result."""
