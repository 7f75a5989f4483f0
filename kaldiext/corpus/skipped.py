"""Reporting the utterances of a data folder that were skipped, and limiting their share."""

from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path

from kaldiext.base import KaldiError
from kaldiext.features.pipeline import Features
from kaldiext.runtime.characters import quote
from kaldiext.runtime.journal import Journal
from kaldiext.runtime.skips import SHOWN, describe


def check_skipped(source: object, skipped: dict[str, str], total: int, limit: float) -> None:
    """Fail if `skipped`, with each key's reason, is all or over the share `limit` of `total`."""
    if skipped and (len(skipped) == total or len(skipped) > limit * total):
        key, reason = next(iter(skipped.items()))
        raise KaldiError(
            f"{source}: {len(skipped)} of {total} utterances cannot be used, and "
            f"--max-skipped allows a share of {limit:g}. The first is {quote(key)}: {reason}"
        )


def report_skipped(
    journal: Journal, source: object, skipped: dict[str, str], total: int, limit: float
) -> None:
    """Warn of each skipped utterance, and then fail if they are too many, as check_skipped does."""
    for index, item in enumerate(skipped.items()):
        (journal.warn if index < SHOWN else journal.note)(describe(*item))
    if skipped:
        listed = f"; {journal.path} names them all" if len(skipped) > SHOWN else ""
        journal.warn(f"skipped {len(skipped)} of {total} utterances{listed}")
    check_skipped(source, skipped, total, limit)


class SkippedUtterances:
    """Reports and limits the skipped utterances of a data folder, or of the speakers `only`.

    The folder's utterances are those in feats.scp or utt2spk.
    """

    def __init__(
        self, features: Features, max_skipped: float, only: Collection[str] | None = None
    ) -> None:
        keys = dict.fromkeys([*features, *features.speakers])
        self.keys = [key for key in keys if only is None or features.speakers.get(key) in only]
        self._data, self._limit = features.data, max_skipped
        if not self.keys:
            raise KaldiError(f"{self._data / 'feats.scp'}: there are no utterances")

    def check_share(self, skipped: dict[str, str]) -> None:
        """Fail if `skipped`, which maps keys to reasons, has too many of the utterances."""
        check_skipped(self._data, skipped, len(self.keys), self._limit)

    def settle(
        self,
        journal: Journal,
        used: Iterable[str],
        reasons: dict[str, str],
        lattice_dir: Path | None = None,
        foreign: Collection[str] = (),
    ) -> None:
        """Warn of each utterance that was not used, and fail if they are too many.

        `foreign` lattices belong to other data. They are named, but do not count toward the limit,
        so that a subset of the data can be trained on with the whole set's lattices.
        """
        counts = Counter(used)
        for key, count in counts.items():
            if count > 1:
                raise KaldiError(f"{lattice_dir}: key {key!r} appears twice among the lattices")
        missing = f"lattice in {lattice_dir}" if lattice_dir else f"features in {self._data}"
        absent = f"it has no {missing}"
        skipped = {key: reasons.get(key, absent) for key in self.keys if key not in counts}
        if foreign:
            names = sorted(foreign)
            journal.note("lattices with no features: " + " ".join(names))
            journal.warn(
                f"skipped {len(names)} lattices in {lattice_dir} that have no features in "
                f"{self._data}: {', '.join(map(repr, names[:3]))}{', ...' if names[3:] else ''}"
            )
        report_skipped(journal, self._data, skipped, len(self.keys), self._limit)
