"""An MFA model's meta.json or meta.yaml, as a front end, phones and silence probabilities."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kaldiext.base import KaldiError, about
from kaldiext.experiment.mfa.files import MOST_SETTINGS_BYTES, SETTINGS
from kaldiext.features.cepstra import Mfcc
from kaldiext.features.mfcc_pitch import MfccPitch
from kaldiext.features.pitch import PitchOptions, ProcessPitchOptions
from kaldiext.io.text import read_text, to_int
from kaldiext.runtime.options import FRACTION, NOT_NEGATIVE, Option, Range
from kaldiext.system.lang import PLACES
from kaldiext.system.lexicon import Pauses, SilenceOdds

#: Our name for each of MFA's settings for MFCCs, and MFA's default.
_MFCC: dict[str, tuple[str, Any]] = {
    "sample_frequency": ("sample_frequency", 16000.0),
    "frame_shift": ("frame_shift", 10.0),
    "frame_length": ("frame_length", 25.0),
    "snip_edges": ("snip_edges", True),
    "preemphasis_coefficient": ("preemphasis_coefficient", 0.97),
    "num_mel_bins": ("num_mel_bins", 23),
    "low_frequency": ("low_freq", 20.0),
    "high_frequency": ("high_freq", 7800.0),
    "num_coefficients": ("num_ceps", 13),
    "cepstral_lifter": ("cepstral_lifter", 22.0),
    "use_energy": ("use_energy", False),
    "raw_energy": ("raw_energy", True),
    "energy_floor": ("energy_floor", 1.0),
}
_PITCH = {"min_f0": 50.0, "max_f0": 800.0, "delta_pitch": 0.005, "penalty_factor": 0.1}


def _parse(path: Path) -> Any:
    if path.stat().st_size > MOST_SETTINGS_BYTES:
        raise KaldiError(f"it has over {MOST_SETTINGS_BYTES} bytes")
    text = read_text(path)
    faults: tuple[type[Exception], ...] = ValueError, RecursionError
    try:
        if path.suffix == ".json":
            return json.loads(text)
        import yaml

        faults += (yaml.YAMLError,)
        # This loader builds no objects, and keeps a phone such as "on" as text.
        return yaml.load(text, yaml.BaseLoader)
    except faults as error:
        raise KaldiError(f"it is damaged ({' '.join(str(error).split())})") from None


def _section(table: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    return found if isinstance(found := table.get(key), dict) else {}


def _value(table: Mapping[str, Any], key: str, default: Any, limits: Range | None = None) -> Any:
    """Return a setting as the type of its `default`."""
    if (value := table.get(key)) is None or value in ("null", "~", ""):
        return default
    if isinstance(value, list | dict):
        raise KaldiError(f"{key} must be one value")
    try:
        return Option(key, type(default), default, "", limits=limits).parse(str(value))
    except KaldiError as error:
        raise KaldiError(f"{key} {str(error).partition(' ')[2]}") from None


class Settings:
    """The settings of the MFA model in `folder`. What a version leaves out has MFA's default."""

    def __init__(self, folder: Path) -> None:
        self.path = next(folder / name for name in SETTINGS if (folder / name).is_file())
        with about(self.path):
            self._meta = meta = _parse(self.path)
            if not (isinstance(meta, dict) and "features" in meta):
                raise KaldiError("it gives no features, so it is not of an acoustic model of MFA's")
            if (kind := _value(meta, "architecture", "gmm-hmm")) != "gmm-hmm":
                raise KaldiError(f"its architecture is {kind}, and only gmm-hmm is read")
            self._features, words = _section(meta, "features"), _section(meta, "dictionaries")
            version = re.findall("[0-9]{1,9}", _value(meta, "version", "1.0.0"))[:3]
            #: Whether training took the mean off the pitch too, as MFA did up to 2.0.6.
            self.normalises_pitch = tuple(map(int, version)) <= (2, 0, 6)
            self.language: str = _value(meta, "language", "unknown")
            self.dictionary: str = _value(words, "default", "")
            self.unknown_word: str = _value(words, "oov_word", "<unk>")
            self.noise: str = _value(meta, "oov_phone", "spn")
            # Until 2.0, the pause between words was a phone of its own.
            is_old = self.path.suffix == ".yaml"
            self.pause: str = _value(meta, "optional_silence_phone", "sp" if is_old else "sil")
            other = _value(meta, "other_noise_phone", "sil" if is_old else self.pause)
            self.silences = sorted({self.pause, self.noise, other})
            self.pauses = self._pauses()
            self.uses_cmvn: bool = _value(self._features, "uses_cmvn", True)
            self.uses_deltas: bool = _value(self._features, "uses_deltas", True)
            self.splice = [
                _value(self._features, f"splice_{side}_context", 3, Range(0, 100))
                for side in ("left", "right")
            ]

    def _pauses(self) -> Pauses:
        between, first = (
            min(max(_value(self._meta, f"{which}silence_probability", 0.5, FRACTION), 0.01), 0.99)
            for which in ("", "initial_")
        )
        factors = (
            _value(self._meta, f"final_{which}silence_correction", 1.0, NOT_NEGATIVE) or 1.0
            for which in ("", "non_")
        )
        ends = SilenceOdds(first, *factors)
        return Pauses(between, None if ends == (between, 1, 1) else ends)

    def _processing(self, columns: int) -> ProcessPitchOptions:
        """Return the options for so many columns of pitch, which the settings often misstate."""
        is_normalised = _value(self._features, "normalize_pitch", True)
        has_voicing = columns == 3 or (columns == 2 and _value(self._features, "use_voicing", True))
        return ProcessPitchOptions(
            add_pov_feature=has_voicing,
            add_normalized_log_pitch=is_normalised,
            add_delta_pitch=columns > 1 + has_voicing,
            add_raw_log_pitch=not is_normalised,
        )

    def front_end(self, dim: int) -> Mfcc:
        """Return the front end, given the dimension that the model shows its frames to have."""
        features = self._features
        with about(self.path):
            kind = _value(features, "feature_type", _value(features, "type", "mfcc"))
            if kind != "mfcc":
                raise KaldiError(f"its features are {kind}, and only mfcc is read")
            values = {ours: _value(features, key, usual) for key, (ours, usual) in _MFCC.items()}
            has_pitch = _value(features, "use_pitch", _value(features, "pitch", False))
            columns = dim - values["num_ceps"]
            if columns not in (range(4) if has_pitch else [0]):
                raise KaldiError(
                    f"its features cannot be the {dim} that the model takes of a frame"
                )
            front_end = Mfcc(**values)
            if columns:
                pitch = PitchOptions(**{n: _value(features, n, v) for n, v in _PITCH.items()})
                front_end = MfccPitch(**values, pitch=pitch, processing=self._processing(columns))
            _ = front_end.extractor  # It checks the filters.
        return front_end

    def phones(self, count: int) -> dict[str, int]:
        """Return the ids of the model's `count` phones, for a model that has no phones.txt.

        Unless the settings give them, they are the sorted silences and then the sorted phones.
        """
        with about(self.path):
            if mapping := _section(self._meta, "phone_mapping"):
                return {name: to_int(str(_value(mapping, name, 0)), name) for name in mapping}
            listed = self._meta.get("phones")
            if not (isinstance(listed, list | dict) and all(isinstance(p, str) for p in listed)):
                raise KaldiError("it has no list of phones, and the model has no phones.txt")
            speech = sorted(set(listed) - {"sil", *self.silences})
            for silences in (self.silences, sorted({*self.silences, "sp"})):
                quiet = (phone + mark for phone in silences for mark in ("", *PLACES))
                placed = [*quiet, *(phone + mark for phone in speech for mark in PLACES)]
                for names in (placed, [*silences, *speech]):
                    if len(names) == count:
                        return {name: number for number, name in enumerate(["<eps>", *names])}
            raise KaldiError(f"its {len(speech)} phones cannot be the {count} that final.mdl has")
