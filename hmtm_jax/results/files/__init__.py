"""Results as NetCDF files and as ArviZ objects."""
