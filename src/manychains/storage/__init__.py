"""Where draws are kept: in memory, in running sums, or on disk (docs/storage-format.md)."""
