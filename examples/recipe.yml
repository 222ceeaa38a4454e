# Simulate an observation, clean it, and measure the result. It needs no data:
#
#     stimela run examples/recipe.yml
#
# To clean your own images, give their prefix:
#
#     stimela run examples/recipe.yml image=field
_include:
  - (polclean)stimela.yml

opts:
  backend:
    select: native

cabs:
  simulate:
    command: python -m polclean simulate --size 128 --overwrite
    inputs:
      out:
        dtype: str

  peak:
    flavour: python-code
    command: |
      import numpy as np
      from astropy.io import fits
      peak = float(np.nanmax(fits.getdata(poli)))
      print(f"The peak of |P| is {peak:.6g} Jy/beam")
    inputs:
      poli:
        dtype: File
        required: true
    outputs:
      peak:
        dtype: float

clean-and-measure:
  info: Clean Q + iU, and find the brightest polarised emission.
  inputs:
    image:
      dtype: str
      info: The prefix of tclean's or WSClean's products. Without it, one is simulated.
    out:
      dtype: str
      default: clean
  outputs:
    peak:
      aliases: [measure.peak]
  steps:
    simulate:
      cab: simulate
      skip: =IFSET(recipe.image, True, False)
      params:
        out: simulated
    clean:
      cab: polclean
      params:
        image: =IFSET(recipe.image, recipe.image, "simulated")
        out: =recipe.out
        nsigma: 4
        format: fits
        overwrite: true
    measure:
      cab: peak
      params:
        poli: =steps.clean.poli
