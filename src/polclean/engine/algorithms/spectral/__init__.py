"""The fit of a whole band at once, in which components have a spectrum."""
