"""The checks behind a verdict. Each yields the problems that it finds."""
