"""Where the visibilities depart from a model: which lose weight, and what the cause is."""
