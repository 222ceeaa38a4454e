"""CASA images, through the table system of python-casacore or casatools."""
