"""Major cycles of your own, with polclean where deconvolve would stand.

    python major_cycles.py field.ms 1arcsec 1024

polclean_tclean does this in one call. A loop is for work between the cycles, such as masking.
"""

import sys

from casatasks import tclean

from polclean_casa import polclean

vis, cell, size = sys.argv[1:]
imaging = {
    "vis": vis,
    "imagename": "field",
    "imsize": int(size),
    "cell": cell,
    "stokes": "QU",
    "weighting": "briggs",
    "niter": 0,
    "restoration": False,
}

tclean(**imaging)
for _ in range(20):
    result = polclean(imagename="field", niter=20, restoration=False)
    if result["iterdone"] == 0:
        break
    tclean(**imaging, calcpsf=False)

polclean(imagename="field", niter=0)
print(f"Stopped on {result['stopDescription']}")
