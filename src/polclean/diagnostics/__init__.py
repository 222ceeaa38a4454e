"""The simulator, the rotation test and the report.

Nothing is imported here, because `polclean --help` loads this package for its commands.
"""
