"""MIRIAD datasets byte by byte, so that a test can write any header, right or wrong."""

import struct

import numpy as np

ARCSEC = np.pi / 180 / 3600
_FORMATS = {2: ">4xi", 4: ">4xf", 5: ">8xd"}


def write(path, pixels, good=None, **items):
    """`pixels` is [y, x] or [plane, y, x]. An item that is None is left out."""
    cube = np.asarray(pixels).reshape(-1, *np.shape(pixels)[-2:])
    nz, ny, nx = cube.shape
    header = {"naxis": 3, "naxis1": nx, "naxis2": ny, "naxis3": nz, "bunit": "JY/BEAM"}
    for axis, (ctype, crval, cdelt, crpix) in enumerate(
        [
            ("RA---SIN", 1.0, -ARCSEC, nx // 2 + 1.0),
            ("DEC--SIN", -0.7, ARCSEC, ny // 2 + 1.0),
            ("FREQ", 1.4, 0.01, 1.0),
        ],
        start=1,
    ):
        names = (f"{name}{axis}" for name in ("ctype", "crval", "cdelt", "crpix"))
        header.update(zip(names, (ctype, crval, cdelt, crpix), strict=True))
    header.update(items)
    path.mkdir()
    records = (_record(name, value) for name, value in header.items() if value is not None)
    (path / "header").write_bytes(b"".join(records))
    (path / "image").write_bytes(struct.pack(">i", 4) + cube.astype(">f4").tobytes())
    (path / "history").write_text("TEST: made\n")
    if good is not None:
        bits = np.pad(np.ravel(good), (0, -cube.size % 31)).reshape(-1, 31)
        words = (bits << np.arange(31)).sum(axis=1)
        (path / "mask").write_bytes(struct.pack(">i", 2) + words.astype(">i4").tobytes())


def _record(name, value):
    if isinstance(value, str):
        body = struct.pack(">i", 1) + value.encode()
    else:
        body = (
            struct.pack(">ii", 2, value) if type(value) is int else struct.pack(">i4xd", 5, value)
        )
    return struct.pack("15sB", name.encode(), len(body)) + body + bytes(-len(body) % 16)


def _small_items(path):
    raw, items = (path / "header").read_bytes(), {}
    while raw:
        name, size = raw[:15].split(b"\0")[0].decode(), raw[15]
        items[name], raw = raw[16 : 16 + size], raw[16 + size + -size % 16 :]
    return items


def _words(path, name, dtype):
    """The library keeps even pixels in the header, if they are few."""
    body = (path / name).read_bytes() if (path / name).exists() else _small_items(path).get(name)
    return None if body is None else np.frombuffer(body, dtype, offset=4)


def header(path):
    return {
        name: struct.unpack(_FORMATS[body[3]], body)[0] if body[3] > 1 else body[4:].decode()
        for name, body in _small_items(path).items()
        if name not in ("image", "mask")
    }


def read(path):
    """[plane, y, x], with NaN where the mask flags a pixel."""
    items = header(path)
    shape = items.get("naxis3", 1), items["naxis2"], items["naxis1"]
    cube = _words(path, "image", ">f4").astype(np.float32).reshape(shape)
    if (words := _words(path, "mask", ">i4")) is not None:
        good = (words[:, None] >> np.arange(31)) & 1
        cube[good.ravel()[: cube.size].reshape(shape) == 0] = np.nan
    return cube


def on_grid(path, like):
    """A cropped image, put back by its reference pixel among zeros of the shape of `like`."""
    ours, theirs, part = header(path), header(like), read(path)
    start = [round(theirs.get(f"crpix{n}", 1) - ours[f"crpix{n}"]) for n in (3, 2, 1)]
    whole = np.zeros(read(like).shape, np.float32)
    whole[tuple(slice(a, a + n) for a, n in zip(start, part.shape, strict=True))] = part
    return whole
