"""One analysis of a Dataset, over blocks: in memory, on Dask, or on disk."""
