"""FITS images. astropy parses and formats the headers and tables."""
