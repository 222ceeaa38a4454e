"""Sources in a model, and what their spectra say."""
