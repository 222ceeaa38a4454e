"""polclean as CASA tasks."""
