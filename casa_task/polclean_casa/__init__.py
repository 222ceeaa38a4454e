"""polclean as CASA tasks. Importing them does not import CASA.

`polclean` stands where `deconvolve` does. `polclean_tclean` starts from a measurement set.
"""

from polclean_casa.tasks import polclean, polclean_tclean

__all__ = ["polclean", "polclean_tclean"]
