"""Stand-ins for the objects of SciPy, pandas and xarray, in terms of traced arrays."""
