"""Reading and writing users' files: lines, grids, samples and sweep results."""
