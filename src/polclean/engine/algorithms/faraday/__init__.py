"""RM synthesis, and the maps of the rotation measure."""
