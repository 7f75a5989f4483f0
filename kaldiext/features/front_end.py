"""The interface of every front end, and the preparation of audio for one."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from kaldiext import _core
from kaldiext.base import Array, BadUtterance, about
from kaldiext.io.audio import Audio
from kaldiext.io.spool import Spool
from kaldiext.runtime.options import NOT_NEGATIVE, Options, Range

_INVERTED = -0.25  # The correlation with the strongest channel, under which one is inverted.


@dataclass(frozen=True, kw_only=True)
class FrontEnd(Options, ABC):
    """Turns audio samples into frames of features. Its fields are the options of its conf file.

    A subclass implements `extract` and `shift`, and may set `offset` and `context`. Frame t stands
    for the `shift` seconds that start at `offset + lag + t * shift`. Training floors variances at
    0.01, so each dimension should vary by about 1 or more, as cepstra do.
    """

    sample_frequency: Annotated[float, "of the audio, in Hz", Range(100, 1e6)] = 16000.0
    allow_downsample: Annotated[bool, "resample audio that has a higher rate"] = False
    allow_upsample: Annotated[bool, "resample audio that has a lower rate"] = False
    channel: Annotated[int, "which to take, from 0; -1 expects only one", Range(-1)] = -1
    mix_channels: Annotated[bool, "if no channel is chosen, take the mean of them all"] = False
    min_duration: Annotated[float, "skip audio of fewer seconds", NOT_NEGATIVE] = 0.0
    dither: Annotated[float, "scale of added noise, which the key seeds", NOT_NEGATIVE] = 1.0

    #: The time at which the first frame starts, in seconds.
    offset: ClassVar[float] = 0.0
    #: The seconds of audio, on either side of a frame, that its features depend on.
    context: ClassVar[float] = 0.0
    #: The lines that `train` puts in the conf file, beside those for the sample rate.
    training_options: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def shift(self) -> float:
        """The seconds from one frame to the next. That must be a whole number of samples."""

    @property
    def lag(self) -> float:
        """The seconds by which the sound in a frame is later than the time that Kaldi gives it."""
        return 0.0

    def cepstra_of(self, x: Array) -> Array:
        """Return its features as columns that are little correlated. The first is the loudness."""
        return x

    @abstractmethod
    def extract(self, samples: Array, rate: float) -> Array:
        """Return float32 features, (frames, dim), of one channel on the scale of 16 bits.

        `rate` is the front end's `sample_frequency`; `prepare_wave` resamples audio to it. Raises
        BadUtterance if the samples are too few for a frame.
        """


class StreamingExtractor:
    """Computes frames from consecutive stretches of audio, as if it had been given them whole.

    `hop` is the samples from one frame to the next. The `margin` frames at a stretch's end are
    computed again with the next one, because they depend on it. A stretch must be long enough to
    give a frame.
    """

    def __init__(self, extract: Callable[[Array], Array], hop: int, margin: int = 0) -> None:
        self._extract, self._hop, self._margin = extract, hop, margin
        self._samples: Array = np.zeros(0, np.float32)
        self._final = Spool()
        self._last: Array = np.zeros((0, 0))  # Frames that the next stretch would change.
        self._done = 0  # The frames in `_samples` that are final, and only give context.
        self.start = 0  #: Where the samples that `add` will next return begin, in the whole audio.

    def add(self, samples: Array) -> Array:
        """Take the next stretch. Returns all the samples that were analysed with it."""
        whole = np.concatenate([self._samples, samples])
        x = self._extract(whole)
        end = max(len(x) - self._margin, self._done)
        self._final.append(x[self._done : end])
        self._last = x[end:]
        dropped = max(end - self._margin, 0)
        self._samples, self._done = whole[dropped * self._hop :], end - dropped
        self.start += dropped * self._hop
        return whole

    def finish(self) -> Spool:
        """Return the frames of all the audio. Call it once, after the last stretch."""
        self._final.append(self._last)
        return self._final


def mix_channels(samples: Array) -> Array:
    """Return the mean of (samples, channels), with any inverted channel turned the right way up.

    A miswired microphone would otherwise cancel the speech of the other channel.
    """
    with np.errstate(all="ignore"):  # The features are checked for NaN.
        # Differences are blind to an offset and to hum, which the channels may share.
        starts = range(0, len(samples), 1 << 16)
        steps = (np.diff(samples[i : i + (1 << 16)].astype(np.float64), axis=0) for i in starts)
        products = sum((each.T @ each for each in steps), np.zeros((samples.shape[1],) * 2))
        powers = products.diagonal()
        inverted = products[powers.argmax()] < _INVERTED * np.sqrt(powers * powers.max())
        mixed = np.zeros(len(samples), np.float32)
        for channel, turned in zip(samples.T, inverted, strict=True):
            (np.subtract if turned else np.add)(mixed, channel, out=mixed)
        return mixed / np.float32(samples.shape[1])


def prepare_wave(
    audio: Audio, key: str, options: FrontEnd, warn: Callable[[str], None],
    channel: int | None = None,
) -> Array:  # fmt: skip
    """Return one channel of the audio at the options' rate, with dither that `key` seeds.

    Raises BadUtterance if the audio's channels, length or rate do not suit the options.
    """
    channels, wanted = audio.samples.shape[1], options.sample_frequency
    channel = options.channel if channel is None else channel
    with about(audio.source):
        if channel >= channels:
            raise BadUtterance(f"it has no channel {channel}: it has {channels}, counted from 0")
        if audio.seconds < options.min_duration:
            raise BadUtterance(f"it lasts {audio.seconds:g} s, which is under --min-duration")
        direction = "down" if audio.rate > wanted else "up"
        if audio.rate != wanted and not getattr(options, f"allow_{direction}sample"):
            raise BadUtterance(
                f"its sample rate is {audio.rate}, but --sample-frequency is {wanted:g}; set that, "
                f"or --allow-{direction}sample=true"
            )
        mixed = options.mix_channels and channel < 0 and channels > 1
        wave = audio.samples[:, max(channel, 0)].astype(np.float32)
        wave = mix_channels(audio.samples) if mixed else wave
        if audio.rate != wanted:
            wave = _core.resample(wave, min(audio.rate, 2**31 - 1), round(wanted))
    if channels > 1 and channel < 0 and not mixed:
        warn(f"{audio.source}: it has {channels} channels, and the first is taken; see --channel")
    if options.dither:
        seed = hashlib.blake2b(key.encode("utf-8", "surrogateescape"), digest_size=8).digest()
        _core.add_dither(wave, options.dither, int.from_bytes(seed, "little"))
    return wave
