"""Where the members are: in memory, on Dask or in their files."""
