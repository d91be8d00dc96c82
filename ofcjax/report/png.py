"""Pixels as a PNG file. Pillow tries several filters on each row, which is slow and makes a plot's file no smaller."""

import struct
import zlib

import numpy as np
from jaxtyping import UInt8

_RGBA, _INCH_M = 6, 0.0254


def encode(pixels: UInt8[np.ndarray, "row column 4"], dpi: float) -> bytes:
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 4 * width), np.uint8)  # the first byte of each says that it has no filter
    rows[:, 1:] = pixels.reshape(height, -1)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, _RGBA, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", round(dpi / _INCH_M), round(dpi / _INCH_M), 1),
        b"IDAT" + zlib.compress(rows.data, 3),
        b"IEND",
    )
    framed = (struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
