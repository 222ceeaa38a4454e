"""CASA's simulator and tclean on mosaics. Run as a script, since CASA needs a process of its own.

simulate VIS TELESCOPE GHZ NOISE_JY SKY.fits POINTINGS.npy
clean VIS OUT SIZE CELL_ARCSEC THRESHOLD_JY [SCALES]
beams FOLDER TELESCOPE:GHZ ...
"""

import shutil
import sys
from pathlib import Path

import casatasks
import casatools
import numpy as np

CENTRE = 150.0, -30.0
#: The layout that each telescope is simulated with, and its correlations.
ARRAYS = {
    "ALMA": ("alma.cycle7.1", "XX XY YX YY"),
    "ACA": ("aca.cycle7", "XX XY YX YY"),
    "VLA": ("vla.d", "RR RL LR LL"),
    "EVLA": ("vla.d", "RR RL LR LL"),
}


def observe(vis, telescope, ghz, pointings, visits):
    """Pointings are in arcsec east and north. They take turns, so each has another PSF."""
    layout, correlations = ARRAYS[telescope]
    table = casatools.ctsys.resolve(f"alma/simmos/{layout}.cfg")
    x, y, z, dish = np.loadtxt(table, usecols=range(4), unpack=True)
    simulator, measures = casatools.simulator(), casatools.measures()
    shutil.rmtree(vis, ignore_errors=True)
    simulator.open(vis)
    is_vla = "VLA" in telescope
    simulator.setconfig(
        *(telescope, x, y, z, dish, [0.0], ["alt-az"], [f"A{n}" for n in range(len(x))]),
        coordsystem="global" if is_vla else "local",
        referencelocation=measures.observatory("VLA" if is_vla else "ALMA"),
    )
    simulator.setspwindow("band", f"{ghz}GHz", "1MHz", "1MHz", "TOPO", 1, correlations)
    simulator.setfeed("perfect R L" if is_vla else "perfect X Y")
    for number, (east, north) in enumerate(pointings):
        ra, dec = CENTRE[0] + east / 3600 / np.cos(np.radians(CENTRE[1])), CENTRE[1] + north / 3600
        simulator.setfield(f"p{number}", measures.direction("J2000", f"{ra}deg", f"{dec}deg"))
    simulator.setauto(0.0)
    simulator.settimes("10s", True, measures.epoch("UTC", "2020/03/01/00:00:00"))
    starts = np.linspace(-7200, 7200, visits * len(pointings))
    for number, start in enumerate(starts):
        name = f"p{number % len(pointings)}"
        simulator.observe(name, "band", f"{start}s", f"{start + 30}s")
    return simulator


def simulate(vis, telescope, ghz, noise, sky, pointings):
    simulator = observe(vis, telescope, ghz, pointings := np.load(pointings), 4)
    casatasks.importfits(sky, f"{vis}.sky", overwrite=True)
    simulator.setvp(dovp=True, usedefaultvp=True, dosquint=False)
    simulator.setdata(fieldid=list(range(len(pointings))))
    simulator.predict(imagename=f"{vis}.sky")
    simulator.setseed(1)
    simulator.setnoise(mode="simplenoise", simplenoise=f"{noise}Jy")
    simulator.corrupt()
    simulator.close()


def clean(vis, out, size, cell, threshold, *scales):
    casatasks.tclean(
        vis=vis,
        imagename=out,
        imsize=int(size),
        cell=f"{cell}arcsec",
        phasecenter=f"J2000 {CENTRE[0]}deg {CENTRE[1]}deg",
        stokes="IQUV",
        gridder="mosaic",
        weighting="natural",
        deconvolver="multiscale" if scales else "hogbom",
        scales=list(map(int, scales)),
        niter=1_000_000,
        threshold=f"{threshold}Jy",
        pblimit=0.1,
        datacolumn="data",
    )
    for kind in ("model", "pb"):
        casatasks.exportfits(f"{out}.{kind}", f"{out}.{kind}.fits", overwrite=True)


def beams(folder, *cases):
    """Write each case's set, and tclean's primary beam on 64 pixels that span about 2.4 λ/D."""
    for case in cases:
        (telescope, ghz), name = case.split(":"), str(Path(folder) / case.replace(":", "-"))
        observe(f"{name}.ms", telescope, ghz, [(0, 0)], 1).close()
        cell = 2300 / float(ghz) / {"ALMA": 12, "ACA": 7}.get(telescope, 25)
        casatasks.tclean(
            f"{name}.ms", imagename=name, imsize=64, cell=f"{cell}arcsec", pblimit=0.01
        )
        casatasks.exportfits(f"{name}.pb", f"{name}.pb.fits")


if __name__ == "__main__":
    casatasks.casalog.showconsole(False)
    {"simulate": simulate, "clean": clean, "beams": beams}[sys.argv[1]](*sys.argv[2:])
