"""MIRIAD datasets, with no library but NumPy."""
