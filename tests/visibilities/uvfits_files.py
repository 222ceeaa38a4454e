"""UVFITS in the forms that AIPS writes, made with astropy."""

import numpy as np
from astropy.io import fits

from tests.visibilities.observations import CIRCULAR, LIGHT, observe

FREQUENCIES = (1.0e9, 1.01e9, 1.1e9, 1.09e9)
TABLES = {
    "FQ": {"FRQSEL": [1], "IF FREQ": [[0, 1e8]], "CH WIDTH": [[1e7, -1e7]]},
    "SU": {"ID. NO.": [3, 4], "SOURCE": ["calibrator", "target"]}
    | {"RAEPO": [10.0, 20.0], "DECEPO": [-5.0, 40.0]},
}


def observed(correlations=CIRCULAR, frequencies=FREQUENCIES):
    return observe(correlations, frequencies, times=1)


def table(name, columns):
    """A lower-case key is a card."""
    arrays = {key: np.array(values) for key, values in columns.items() if key.isupper()}
    forms = {"U": "16A", "i": "{}J", "f": "{}D"}
    made = fits.BinTableHDU.from_columns(
        [fits.Column(k, forms[a.dtype.kind].format(a[0].size), array=a) for k, a in arrays.items()],
        name=f"AIPS {name[:2]}",
    )
    made.header.update({key: value for key, value in columns.items() if key.islower()})
    return made


def write_as_aips(path, rows, cards=(), parameters=(), **tables):
    """Sources 3 and 4 by turns, two IFs of opposite sidebands, scaled parameters, and axes in
    another order. The arguments add cards, parameters and tables' columns, or None removes them.
    """
    weights = np.where(rows.flags, -rows.weights, rows.weights)
    cells = np.stack([rows.data.real, rows.data.imag, weights], -1)[:, :, [0, 3, 1, 2]]
    cells = cells.reshape(-1, 2, 2, 4, 3).transpose(0, 3, 1, 2, 4)[:, None, None]
    parameters = {
        **dict(zip(("UU---SIN", "VV--", "WW-L"), rows.uvw.T * 1e9 / LIGHT, strict=True)),
        "BASELINE": (rows.antennas + 300) @ [2048, 1] + 65536,
        "DATE": (rows.time - 5e9) / 86400,
        "SOURCE": 3 + np.arange(len(cells)) % 2,
    } | dict(parameters)
    names = [name for name, values in parameters.items() if values is not None]
    values = [parameters[name] for name in names]
    main = fits.GroupsHDU(fits.GroupData(cells, bitpix=-64, parnames=names, pardata=values))
    first = {"RR": -1, "XX": -5}[rows.correlations[0]]
    axes = [("COMPLEX", 1, 1), ("FREQ", 1e9, 1e7), ("IF", 1, 1), ("STOKES", first, -1)]
    for n, (name, value, step) in enumerate([*axes, ("RA", 0, 1), ("DEC", 0, 1)], 2):
        main.header.update({f"CTYPE{n}": name, f"CRVAL{n}": value, f"CDELT{n}": step})
    main.header.update({f"XSCAL{n}": 1e-9 for n in (1, 2, 3)} | dict(cards))
    made = [
        table(name, TABLES.get(name, {}) | columns)
        for name, columns in (TABLES | tables).items()
        if columns is not None
    ]
    fits.HDUList([main, *made]).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"XSCAL", b"PSCAL"))
    return path


def as_table(source, path, compressed, parts, history="AIPS   IPIECE= 1 NPIECE= 1"):
    """Rewrite random groups as FITAB does, with a table for each list of rows in `parts`."""
    with fits.open(source) as file:
        old, made = file[0].header, []
        for part in parts:
            groups = file[0].data
            values = {name: groups.par(name)[part] for name in groups.parnames}
            cells, form = np.array(groups.data)[part], "E"
            if compressed:
                flat = cells.reshape(len(part), -1, 3)
                values["WEIGHT"] = flat[..., 2].max(axis=1)
                values["SCALE"] = np.abs(flat[..., :2]).max(axis=(1, 2)) / 32760
                packed = np.rint(flat[..., :2] / values["SCALE"][:, None, None])
                packed[flat[..., 2] <= 0] = -32767
                cells, form = packed.reshape(*cells.shape[:-1], 2).astype("i2"), "I"
            columns = [fits.Column(name, "D", array=array) for name, array in values.items()]
            shape, at = str(cells.shape[:0:-1]), len(columns) + 1
            columns += [
                fits.Column("VISIBILITIES", f"{cells[0].size}{form}", dim=shape, array=cells)
            ]
            made.append(new := fits.BinTableHDU.from_columns(columns, name="AIPS UV"))
            for n in range(1, cells.ndim):
                for short, key in (("CTYP", "CTYPE"), ("CRVL", "CRVAL"), ("CDLT", "CDELT")):
                    new.header[f"{n}{short}{at}"] = old[f"{key}{n + 1}"]
            new.header.update({key: old[key] for key in old if key.startswith(("OB", "TEL"))})
            new.header.add_history(history)
        fits.HDUList([fits.PrimaryHDU(), *file[1:], *made]).writeto(path)
    return path
