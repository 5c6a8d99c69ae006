"""Many systems in one call, resumable from a file."""
