"""The tables of sources, of their spectra, and of the user's apertures."""
