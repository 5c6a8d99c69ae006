"""The statistics of a run: pooling, control variates, quantiles, and the test of two starts."""
