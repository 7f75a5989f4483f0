"""Pictures and sounds for a page, as data URLs: a spectrogram in PNG, and audio in WAV."""

import base64
import io
import struct
import wave
import zlib

import numpy as np

from kaldiext.base import Array
from kaldiext.features.cepstra import Fbank
from kaldiext.features.spectra import spectra, window

_RANGE = 60.0  # Decibels from black to white.


def _data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _png(pixels: Array) -> bytes:
    """Return a grey image, from bytes of (rows, columns)."""

    def chunk(name: bytes, data: bytes) -> bytes:
        return struct.pack(f">I4s{len(data)}sI", len(data), name, data, zlib.crc32(name + data))

    head = struct.pack(">IIB4x", pixels.shape[1], len(pixels), 8)
    rows = zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes())
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", head) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")


def spectrogram_url(samples: Array, rate: int) -> str:
    """Return a wide-band spectrogram up to half the rate, with a column for every 4 ms."""
    options = Fbank(sample_frequency=rate, frame_length=8.5, frame_shift=4, snip_edges=False)
    powers = np.concatenate([power for power, _ in spectra(samples, window(options), options)])
    decibels = 10 * np.log10(powers.T[::-1] + 1e-10)
    lightness = ((decibels.max() - decibels) / _RANGE).clip(0, 1) if samples.any() else decibels < 0
    return _data_url("image/png", _png((17 * np.round(15 * lightness)).astype(np.uint8)))


def audio_url(samples: Array, rate: int) -> str:
    """Return samples as a WAV file, made loud enough to hear."""
    gain = 29000 / max(float(np.abs(samples).max()), 1e-9)
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, rate, 0, "NONE", ""))
        writer.writeframes((samples * gain).astype("<i2").tobytes())
    return _data_url("audio/wav", file.getvalue())
