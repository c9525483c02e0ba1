"""What makes a run one that can be saved and resumed. `storage/` has the files themselves."""
