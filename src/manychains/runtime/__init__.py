"""Running pure loops for long: `drive`, devices, compiled programs, signals and progress."""
