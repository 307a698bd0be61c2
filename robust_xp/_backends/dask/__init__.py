"""The backend for Dask."""
