"""Where the parts of a sweep are solved: in this process, or on a Dask cluster."""
