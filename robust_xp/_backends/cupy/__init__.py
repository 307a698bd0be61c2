"""The backend for CuPy."""
