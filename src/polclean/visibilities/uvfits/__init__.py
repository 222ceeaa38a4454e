"""UVFITS: random groups or AIPS's uv tables, with tables of frequencies, sources and antennas.

A `ValueError` in this package says what is malformed, and `reader.py` adds the file's name.
"""
