"""The primary beam of each telescope: its published figures, and where they hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from polclean.telescopes.shapes import (
    Profile,
    airy,
    blocked_dish,
    by_frequency,
    cos6,
    cosine_taper,
    gaussian,
    inverse,
    polynomial,
    series,
)


@dataclass(frozen=True)
class Model:
    source: str
    profiles: Sequence[Profile]
    #: The receivers' bands in GHz. By default they are those of the profiles.
    receivers: Sequence[tuple[float, float]] = ()

    @property
    def ranges(self) -> Sequence[tuple[float, float]]:
        return self.receivers or [profile.band for profile in self.profiles]


#: By MHz: the mean of the half-power widths of both feeds along both axes, in arcmin times GHz.
_MEERKAT_L = dict(zip(range(900, 1651, 50), (
    89.25, 88.89, 88.63, 88.17, 87.49, 86.81, 86.15, 85.65,
    85.41, 85.37, 85.63, 86.08, 86.87, 87.66, 88.48, 89.60,
), strict=True))  # fmt: skip
_MEERKAT_UHF = dict(zip(range(550, 1051, 50), (
    89.06, 90.47, 89.54, 88.68, 87.66, 86.89, 86.22, 86.17, 86.86, 88.16, 89.70,
), strict=True))  # fmt: skip
#: For each receiver's band, by MHz. Above 4 GHz a few of the memo's frequencies stand for all.
_EVLA: dict[tuple[float, float], dict[int, tuple[float, ...]]] = {
    (0.2, 0.5): {
        232: (1.137, 5.19, 1.04, 0.071), 246: (1.130, 5.04, 1.02, 0.077),
        281: (1.106, 5.11, 1.10, 0.091), 296: (1.125, 5.27, 1.14, 0.096),
        312: (1.030, 4.44, 0.89, 0.068), 328: (0.980, 4.25, 0.87, 0.069),
        344: (0.974, 4.09, 0.76, 0.053), 357: (0.996, 4.23, 0.79, 0.051),
        382: (1.002, 4.39, 0.88, 0.064), 392: (1.067, 5.13, 1.12, 0.090),
        403: (1.057, 4.90, 1.06, 0.087), 421: (1.154, 5.85, 1.33, 0.108),
        458: (0.993, 4.67, 1.04, 0.088), 470: (1.010, 4.85, 1.07, 0.086),
    },
    (0.9, 2.05): {
        1040: (1.529, 8.69, 1.88), 1104: (1.486, 8.15, 1.68), 1168: (1.439, 7.53, 1.45),
        1232: (1.450, 7.87, 1.63), 1296: (1.428, 7.62, 1.54), 1360: (1.449, 8.02, 1.74),
        1424: (1.462, 8.23, 1.83), 1488: (1.455, 7.92, 1.63), 1552: (1.435, 7.54, 1.49),
        1680: (1.443, 7.74, 1.57), 1744: (1.462, 8.02, 1.69), 1808: (1.488, 8.38, 1.83),
        1872: (1.486, 8.26, 1.75), 1936: (1.459, 7.93, 1.62), 2000: (1.508, 8.31, 1.68),
    },
    (1.95, 4.05): {
        2052: (1.429, 7.52, 1.47), 2180: (1.389, 7.06, 1.33), 2436: (1.377, 6.90, 1.27),
        2564: (1.381, 6.92, 1.26), 2692: (1.402, 7.23, 1.40), 2820: (1.433, 7.62, 1.54),
        2948: (1.433, 7.46, 1.42), 3052: (1.467, 8.05, 1.70), 3180: (1.497, 8.38, 1.80),
        3308: (1.504, 8.37, 1.77), 3436: (1.521, 8.63, 1.88), 3564: (1.505, 8.37, 1.75),
        3692: (1.521, 8.51, 1.79), 3820: (1.534, 8.57, 1.77), 3948: (1.516, 8.30, 1.66),
    },
    (3.9, 8.1): {
        4052: (1.406, 7.41, 1.48), 4436: (1.362, 6.95, 1.35), 4820: (1.371, 7.06, 1.40),
        5180: (1.353, 6.74, 1.25), 5564: (1.376, 6.99, 1.31), 5948: (1.428, 7.57, 1.57),
        6308: (1.463, 7.94, 1.62), 6692: (1.455, 7.76, 1.53), 7180: (1.503, 8.50, 1.84),
        7564: (1.490, 8.18, 1.66), 7948: (1.448, 7.69, 1.51),
    },
    (7.9, 12.1): {
        8052: (1.403, 7.21, 1.37), 9564: (1.416, 7.45, 1.47), 11180: (1.394, 6.99, 1.24),
        11948: (1.399, 6.97, 1.22),
    },
    (11.9, 18.1): {
        12052: (1.399, 7.17, 1.34), 13692: (1.382, 6.95, 1.25), 15308: (1.406, 7.41, 1.48),
        16820: (1.407, 7.27, 1.38), 17948: (1.452, 7.99, 1.69),
    },
    (17.9, 26.6): {
        19052: (1.419, 7.56, 1.53), 21308: (1.441, 7.94, 1.68), 23436: (1.407, 7.31, 1.41),
        25948: (1.422, 7.46, 1.45),
    },
    (26.4, 40.1): {
        28564: (1.455, 7.87, 1.59), 31564: (1.404, 7.23, 1.37), 34948: (1.45, 7.68, 1.49),
        37152: (1.42, 7.47, 1.44),
    },
    (39.9, 50.1): {41564: (1.450, 7.71, 1.51), 43436: (1.438, 7.55, 1.45)},
}  # fmt: skip
_GMRT = {
    (0.25, 0.5): (2.939, 33.312, 16.659, 3.066),
    (0.55, 0.95): (3.190, 38.642, 20.471, 3.964),
    (1.0, 1.5): (2.608, 27.357, 13.091, 2.368),
}
_ATCA_16CM = (
    (1.06274e-3, 1.32342e-6, -8.72013e-10, 1.08020e-12),
    (9.80817e-4, 1.17898e-6, -7.83160e-10, 8.66199e-13),
    (9.53553e-4, 9.33233e-7, -4.26759e-10, 5.63667e-13),
    (9.78268e-4, 6.63231e-7, 4.18235e-11, 2.62297e-13),
    (1.02424e-3, 6.12726e-7, 2.25733e-10, 2.04834e-13),
    (1.05818e-3, 5.37473e-7, 4.22386e-10, 1.17530e-13),
    (1.10650e-3, 5.11574e-7, 5.89732e-10, 8.13628e-14),
)
_ATCA_12MM = inverse(1, 9.832e-4, 1.081e-6, -4.676e-10, 6.650e-13)
_ATCA_20CM = series(
    1, -1.0781341990755e-3, 4.6179146405726e-7, -1.0108079576125e-10,
    1.2073518438662e-14, -7.5132629268134e-19, 1.9083641820123e-23,
)  # fmt: skip
_ATCA_DISH = blocked_dish(math.pi * 1.22 / 58.713, 0.631, 0.023)
_AIPS_VLA = inverse(0.9920378, 9.956885e-4, 3.814573e-6, -5.311695e-9, 3.980963e-12)
#: Mosaics that MIRIAD has made are modelled with these, since they were weighted with them.
OF_MIRIAD = {
    "ATCA": [
        *(
            Profile(((1204 + 256 * i) / 1e3, (1460 + 256 * i) / 1e3), inverse(1, *terms), 0.06)
            for i, terms in enumerate(_ATCA_16CM)
        ),
        Profile((4.0, 6.9), inverse(1, 1.08e-3, 1.31e-6, -1.17e-9, 1.07e-12), 0.03),
        Profile((6.9, 9.9), inverse(1, 1.04e-3, 8.36e-7, -4.68e-10, 5.50e-13), 0.03),
        Profile((15.5, 25.5), _ATCA_12MM, 0.03),
        Profile((30, 50), _ATCA_12MM, 0.03),
        Profile((80, 120), inverse(1, 1.271e-3, -3.040e-7, 1.410e-9), 0.03),
    ],
    "ATCA.L": [Profile((1.15, 1.88), inverse(1, 8.99e-4, 2.15e-6, -2.23e-9, 1.56e-12), 0.03)],
    "ATCA.S": [Profile((2.1, 2.6), inverse(1, 1.02e-3, 9.48e-7, -3.68e-10, 4.88e-13), 0.03)],
    "ATCA.2": [
        Profile((1.15, 1.88), _ATCA_20CM, 0.002),
        Profile((15.5, 25.5), series(1, -9.5793797e-4, 3.2279621e-7, -3.8065801e-11), 0.1),
    ],
    "ATCA.3": [Profile((1.15, 1.88), _ATCA_DISH, 1e-3, 4 * 58.713 * 2 * 0.514497 / 1.22)],
    **{name: [Profile((0.071, 50), _AIPS_VLA, 0.023)] for name in ("VLA", "EVLA", "LOFAR")},
    # MIRIAD does not blend these two, so their bands must not touch.
    "WSRT": [cos6(51.54, (0, 0.5)), cos6(49.87 * 1.07, (0.5 + 1e-9, 8))],
}
_WIDTHS = {"OVRO": 121, "HATCREEK": 194.5, "BIMA": 194.5, "ATA": 222, "GBT": 12.6, "FST": 67}
# For other telescopes that it knows, MIRIAD takes a Gaussian from the dish's diameter in metres.
_DIAMETERS = {
    "ALMA": 12, "ASKAP": 12, "CARMA": 8, "CEDUNA30M": 30, "CSO": 10.4, "GMRT": 45,
    "HOBART26M": 26, "IRAM15M": 15, "JCMT": 15, "KAT-7": 12, "KITTPEAK": 12, "MOPRA": 22,
    "NOBEYAMA45": 45, "NRO10M": 10, "ONSALA": 20, "PARKES": 64, "PENTICTON": 9, "QUABBIN": 15,
    "RPA": 3.6, "SEST": 15, "SMA": 6, "SZA": 3.5, "SZA10": 6, "SZA6": 4.6,
}  # fmt: skip
OF_MIRIAD |= {name: [gaussian(width)] for name, width in _WIDTHS.items()}
OF_MIRIAD |= {name: [gaussian(1100 / diameter)] for name, diameter in _DIAMETERS.items()}

_TAPER, _MEMO = "a cosine taper (Mauch et al. 2020)", "Perley's polynomials (EVLA Memo 195)"
#: By telescope, the best that is published. Receivers whose bands overlap each have a model.
MODELS: dict[str, list[Model]] = {
    "MeerKAT": [
        Model(f"{_TAPER}, at L band", by_frequency(cosine_taper, _MEERKAT_L), [(0.855, 1.713)]),
        Model(f"{_TAPER}, at UHF", by_frequency(cosine_taper, _MEERKAT_UHF), [(0.543, 1.089)]),
    ],
    "VLA": [Model(_MEMO, by_frequency(polynomial, one), [band]) for band, one in _EVLA.items()],
    "VLA.AIRY": [Model("an Airy disc of 25 m, as in CASA", [airy(25, 2.36)], [(0.9, 50.1)])],
    "ALMA": [Model("an Airy disc of 10.7 m, as in CASA", [airy(10.7, 0.75)], [(31, 950)])],
    "ACA": [Model("an Airy disc of 6.25 m, as in CASA", [airy(6.25, 0.75)], [(31, 950)])],
    "ATCA": [
        Model(
            "MIRIAD's polynomials",
            OF_MIRIAD["ATCA"],
            [(1.05, 3.15), (3.9, 11), (15, 25.5), (30, 50), (80, 120)],
        )
    ],
    "GMRT": [Model("NCRA's polynomials", [polynomial(one, band) for band, one in _GMRT.items()])],
    "WSRT": [Model("MIRIAD's cos⁶", OF_MIRIAD["WSRT"], [(0.25, 8.7)])],
    "ASKAP": [
        Model(
            "a Gaussian of 1.09 λ/D (McConnell et al. 2020)", [gaussian(93.6, (0.69, 1.81), 1e-3)]
        )
    ],
}
#: Other names by which files know these telescopes.
ALIASES = {"EVLA": "VLA", "JVLA": "VLA", "UGMRT": "GMRT", "MKAT": "MeerKAT"}
#: Their images are so much smaller than their dishes' beams that those are taken to be 1.
VLBI = ("VLBI", "VLBA", "VLBP", "EVN", "EHT", "GMVA", "HSA", "LBA", "KVN", "KAVA", "EAVN", "VERA")
#: Their beams change with direction and time, so no table can hold them.
APERTURE_ARRAYS = ("LOFAR", "MWA", "LWA", "OVRO_MMA", "OVRO-LWA", "AARTFAAC", "NENUFAR", "SKA-LOW")
