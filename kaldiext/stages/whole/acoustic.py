"""The acoustic recipe, from monophones to fMPE, at sizes that suit the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from statistics import median
from typing import Annotated, Any

from kaldiext.base import KaldiError
from kaldiext.experiment.data.data_set import seconds_of, spread, write_subset
from kaldiext.experiment.data.matched import LONGEST, Matches, keep_matches
from kaldiext.experiment.data.pieces import PieceCutter, SentenceStarts, find_first_passages
from kaldiext.experiment.data.screening import screen
from kaldiext.experiment.schedule import Task
from kaldiext.experiment.workspace import StageOptions
from kaldiext.features.front_end import FrontEnd
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import read_fields
from kaldiext.runtime.options import Range
from kaldiext.stages.align.align_si import AlignSiOptions, align_si
from kaldiext.stages.align.make_denlats import MakeDenlatsOptions, make_denlats
from kaldiext.stages.ml.train_deltas import TrainDeltasOptions, train_deltas
from kaldiext.stages.ml.train_lda_mllt import TrainLdaMlltOptions, train_lda_mllt
from kaldiext.stages.ml.train_mono import TrainMonoOptions, train_mono
from kaldiext.stages.ml.train_sat import TrainSatOptions, train_sat
from kaldiext.stages.train.train_fmpe import TrainFmpeOptions, train_fmpe
from kaldiext.stages.train.train_tdnn import TrainTdnnOptions, train_tdnn
from kaldiext.system.lang import Lang

#: The most hours that each of the early stages takes. More would only align a little better.
MONO_HOURS, DELTAS_HOURS, LDA_HOURS = 1.5, 20.0, 50.0
#: With fewer seconds of short utterances, a flat start also takes passages of any long ones.
_ENOUGH_SHORT = 600.0
ML_SETTINGS: dict[str, Any] = {"variance_tau": 30.0}


@dataclass(frozen=True, kw_only=True)
class AcousticOptions(StageOptions):
    """The options of `train` that choose the acoustic stages and their number of jobs."""

    fmpe: Annotated[
        bool, "false stops at SAT, in a third of the time; that is enough for align"
    ] = True
    neural: Annotated[
        bool, "add a time-delay network, in several times the time. It needs PyTorch"
    ] = False
    nj: Annotated[int, "archives in each folder, and jobs with --cmd", Range(1)] = 4


def sizes_for(hours: float, roots: int) -> tuple[int, int]:
    """Return the numbers of tree leaves and of Gaussians for so many hours and tree roots.

    Past a few hours they grow more slowly, as in Kaldi's recipes.
    """
    share = hours / 4.3
    leaves = max(round(1800 * share ** (0.75 if share < 1 else 0.28)), 4 * roots)
    return leaves, max(round(12000 * share ** (0.9 if share < 1 else 0.5)), 2 * leaves)


class AcousticRecipe:
    """Trains the acoustic models of `train`, from monophones on, as a chain of tasks.

    The experiment folder `work` must have data/lang, and data/all with features.
    """

    def __init__(
        self, work: Path, options: AcousticOptions, front_end: FrontEnd, sentences: SentenceStarts
    ) -> None:
        self._front_end, self._sentences = front_end, sentences
        self._data, self._exp, self._lang = work / "data", work / "exp", work / "data/lang"
        self._options, self._train = options, work / "data/train"
        self._seconds = seconds_of(self._data / "all")
        self.hours = sum(self._seconds.values()) / 3600
        self._running: dict[str, Any] = {
            "cmd": options.cmd,
            "num_threads": options.num_threads,
            "max_skipped": 1.0,
        }
        self._ml = self._running | ML_SETTINGS | {"max_memory": options.max_memory}
        #: The title of each system, by its folder in exp/, in the order of training.
        self.systems = {
            "mono": "Monophones",
            "tri1": "Triphones",
            "tri2": "LDA+MLLT",
            "tri3": "SAT",
        }
        self.systems |= {"fmpe": "fMPE and MPE"} if options.fmpe else {}
        self.systems |= {"tdnn": "Network"} if options.neural else {}

    def jobs(self, data: Path) -> dict[str, Any]:
        """Return the options for a stage that splits `data` by speaker: at most a job for each."""
        return self._running | {"nj": min(self._options.nj, len(set(read_speakers(data).values())))}

    def _sizes(self, most_hours: float) -> tuple[int, int]:
        roots = len(read_fields(self._lang / "phones/sets.int"))
        return sizes_for(min(self.hours, most_hours), roots)

    def _subset(self, hours: float) -> Path:
        if self.hours <= hours:
            return self._train
        keys = spread(seconds_of(self._train), hours)
        return write_subset(self._train, keys, self._data / f"train_{hours:g}h")

    def _aligned(self, system: str, data: Path) -> Path:
        """Return a folder with the alignments of `data` by `system`, aligning if need be.

        A system that was trained on all the data already has its alignments.
        """
        source = self._exp / system
        if system != "mono" and self.hours <= DELTAS_HOURS:
            return source
        options = AlignSiOptions(retry_beam=80.0, **self.jobs(data))
        return align_si(data, self._lang, source, self._exp / f"{system}_ali", options)

    def _train_mono(self, data: Path, folder: str = "mono") -> None:
        size = min(self._sizes(sum(seconds_of(data).values()) / 3600)[1], 1000)
        options = TrainMonoOptions(totgauss=size, **self._ml | self.jobs(data))
        train_mono(data, self._lang, self._exp / folder, options)

    def _matches(self, data: Path, system: str, target: str) -> Matches:
        folders = data, self._lang, self._exp / system, self._data / target
        return keep_matches(*folders, self._sentences, self._front_end.shift)

    def _short_data(self) -> Path:
        """Return a data folder with enough short utterances for a flat start, and maybe long ones.

        If the corpus has too few, a very small model finds some in the long recordings. Monophones
        that are trained on those then find more.
        """
        data, long = self._data / "all", {k: s for k, s in self._seconds.items() if s > LONGEST}
        short = {key: seconds for key, seconds in self._seconds.items() if key not in long}
        if sum(short.values()) >= min(_ENOUGH_SHORT, sum(long.values())):
            return data
        lang, front_end = Lang(self._lang), self._front_end
        passages = find_first_passages(data, [*long], lang, self._sentences, front_end)
        if not (passages or short):
            raise KaldiError(
                f"{data}: no passage of the long recordings can be matched with its text. Check "
                "the transcripts, or mark the sentences of a few minutes in a TextGrid"
            )
        PieceCutter(data, front_end.shift).write(first := self._data / "first", short, passages)
        self._train_mono(first, "mono_first")
        some = write_subset(data, spread(self._seconds, 2 * MONO_HOURS), self._data / "some")
        return self._matches(some, "mono_first", "some_cut").data

    def _mono(self) -> None:
        """Train monophones on short utterances, from which a flat start learns best."""
        source = self._short_data()
        seconds = {key: s for key, s in seconds_of(source).items() if s <= LONGEST}
        plenty = sum(seconds.values()) > 3 * 3600 * MONO_HOURS
        longest = median(seconds.values()) if plenty else LONGEST
        keys = spread({key: s for key, s in seconds.items() if s <= longest}, MONO_HOURS)
        self._train_mono(write_subset(source, keys, self._data / "short"))

    def _screen(self) -> None:
        """Write what matches its transcript as data/train, with long utterances in pieces."""
        matches = self._matches(self._data / "all", "mono", "cut")
        screen(matches, self._aligned("mono", matches.data), self._train)

    def _deltas(self) -> None:
        folders = self._subset(DELTAS_HOURS), self._lang, self._exp / "mono_ali", self._exp / "tri1"
        train_deltas(*self._sizes(DELTAS_HOURS), *folders, TrainDeltasOptions(**self._ml))

    def _lda(self) -> None:
        data, splice = self._subset(LDA_HOURS), "--left-context=3 --right-context=3"
        folders = data, self._lang, self._aligned("tri1", data), self._exp / "tri2"
        options = TrainLdaMlltOptions(splice_opts=splice, **self._ml)
        train_lda_mllt(*self._sizes(LDA_HOURS), *folders, options)

    def _sat(self) -> None:
        folders = self._train, self._lang, self._aligned("tri2", self._train), self._exp / "tri3"
        train_sat(*self._sizes(self.hours), *folders, TrainSatOptions(**self._ml))

    def _lattices(self) -> None:
        sat = self._exp / "tri3"
        options = MakeDenlatsOptions(transform_dir=str(sat), **self.jobs(self._train))
        make_denlats(self._train, self._lang, sat, self._exp / "tri3_denlats", options)

    def _network(self) -> None:
        here = {name: value for name, value in self._running.items() if name != "cmd"}
        options = TrainTdnnOptions(max_memory=self._options.max_memory, **here)
        names = "tri3", "fmpe" if self._options.fmpe else "tri3", "tri3_denlats", "tdnn"
        ali, source, lattices, target = (self._exp / name for name in names)
        train_tdnn(self._train, self._lang, ali, source, lattices, target, options)

    def _fmpe(self) -> None:
        options = TrainFmpeOptions(max_memory=self._options.max_memory, **self._running)
        sources = self._exp / "tri3", "auto", self._exp / "tri3_denlats"
        train_fmpe(self._train, self._lang, *sources, self._exp / "fmpe", options)

    def tasks(self, needs: Sequence[Task], screened: Callable[[], None]) -> Iterator[Task]:
        """Yield the recipe's tasks, each of which needs the one before.

        Their costs are about the seconds that two cores take. `screened` is called once data/train
        has the utterances whose transcripts fit.
        """

        def cost(per_hour: float, most_hours: float = inf) -> float:
            hours = min(self.hours, most_hours)
            return 1 + per_hour * hours * max(hours / 4.3, 0.2) ** 0.25

        def system(name: str, work: Callable[[], None], cost: float, warns: bool = False) -> Task:
            result, title = self._exp / name / "final.mdl", self.systems[name]
            return Task(name, work, result, title=title, cost=cost, warns=warns)

        check = Task("screen", self._screen, self._train / "set_aside.json", then=screened)
        tasks = [
            system("mono", self._mono, cost(25, MONO_HOURS)),
            replace(check, title="Checking the transcripts", cost=1 + 2.2 * self.hours),
            system("tri1", self._deltas, cost(5, DELTAS_HOURS)),
            system("tri2", self._lda, cost(6.5, LDA_HOURS)),
            system("tri3", self._sat, cost(9)),
        ]
        if self._options.fmpe or self._options.neural:
            result = self._exp / "tri3_denlats/num_jobs"
            tasks.append(Task("lattices", self._lattices, result, title="Lattices", cost=cost(17)))
        for name, work, per_hour in (("fmpe", self._fmpe, 45), ("tdnn", self._network, 200)):
            if name in self.systems:
                tasks.append(system(name, work, cost(per_hour), warns=True))
        for task in tasks:
            needs = [replace(task, needs=needs)]
            yield needs[0]
