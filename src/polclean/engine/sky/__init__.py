"""The model of the sky: components, their spectra, and drawing them at any frequency."""
