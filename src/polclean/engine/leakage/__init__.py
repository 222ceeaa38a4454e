"""The leakage of Stokes I into P, as the sources of a field show it."""
