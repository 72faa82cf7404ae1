"""Run a function over all chunks and add up: threads, scratch files, Dask."""
