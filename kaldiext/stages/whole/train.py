"""The train command, which makes a model from audio, transcripts and a lexicon."""

import os
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from kaldiext.base import KaldiError, Name
from kaldiext.corpus.skipped import check_skipped
from kaldiext.experiment.data.corpora import CorpusOptions, find_recordings
from kaldiext.experiment.data.data_set import DataSet, feature_config, seconds_of
from kaldiext.experiment.data.extraction import ExtractionOptions
from kaldiext.experiment.front_ends import FRONT_ENDS, read_front_end
from kaldiext.experiment.package import has_manifest, owned_files, pack
from kaldiext.experiment.schedule import Schedule, Task, duration, has_record
from kaldiext.experiment.workspace import Workspace, workspace
from kaldiext.features.speakers import read_speakers
from kaldiext.io.text import write_text
from kaldiext.recognition.alignment.listings import mismatch_rows, write_mismatches
from kaldiext.recognition.processing import list_set_aside
from kaldiext.runtime.extras import require
from kaldiext.runtime.options import FRACTION, Option, files_in
from kaldiext.runtime.replacing import PARTIAL, commit, discard, replacing
from kaldiext.stages.whole.acoustic import AcousticOptions, AcousticRecipe
from kaldiext.stages.whole.language import Language, LanguageOptions
from kaldiext.stages.whole.testing import Tester, make_graph
from kaldiext.transcripts.missing_words import describe_missing, format_missing, listing_beside
from kaldiext.transcripts.recordings import RecordingSet
from kaldiext.transcripts.spelling import is_marker

LEAST_SECONDS = 20  # Of audio. The projections alone have more parameters than that has frames.
_UNFINISHED = ".unfinished"  # Marks a model's folder while its files are replaced.


@dataclass(frozen=True, kw_only=True)
class TrainOptions(LanguageOptions, AcousticOptions, CorpusOptions):
    test: Annotated[str, "another corpus, for a table of WER by stage. It changes no model"] = ""
    work_dir: Annotated[str, "for the Kaldi experiment; by default <model>.work"] = ""
    max_skipped: Annotated[
        float, "fail if a larger share of the utterances is set aside", FRACTION
    ] = 1.0
    front_end: Annotated[str, "the features: mfcc, plp or fbank"] = "mfcc"

    def __post_init__(self) -> None:
        super().__post_init__()
        Option("front_end", str, "", "", choices=tuple(FRONT_ENDS)).check(self.front_end)


def _check_folders(model: Path, work: Path) -> None:
    """Refuse model and work folders that overlap, or that hold files which train did not make."""
    real_work, real_model = work.resolve(), model.resolve()
    if real_work.is_relative_to(real_model) or real_model.is_relative_to(real_work):
        raise KaldiError(f"{work}: --work-dir and the model must each lie outside the other")
    our_model = (model / _UNFINISHED).exists() or has_manifest(model)
    for folder, ours in ((model, our_model), (work, has_record(work))):
        if folder.exists() and not folder.is_dir():
            raise KaldiError(f"{folder}: it is no folder")
        if not ours and {path.name for path in folder.glob("[!.]*")} - {"log"}:
            raise KaldiError(
                f"{folder}: it is not empty, and train did not make it; choose another"
            )


def _check_inputs(inputs: list[Name], model: Path, work: Path) -> None:
    """Refuse an input that is missing, or that the run would replace."""
    made = [*(work / name for name in ("data", "exp", "conf")), *owned_files(model)]
    for path in (each for each in inputs if each):
        if not os.path.exists(path):
            raise KaldiError(f"{path}: no such file or folder")
        if any(Path(path).resolve().is_relative_to(each.resolve()) for each in made):
            raise KaldiError(
                f"{path}: it is an input, but train writes there; give a copy from elsewhere"
            )


def _publish(space: Workspace, system: str, model: Path, conf: Path, graphemes: bool) -> None:
    """Pack `system`, its graph and the language model into the folder `model`.

    model.json is removed first and written last, so that no half-made model can be opened. A model
    with other acoustics is backed up whole, even though train wrote it.
    """
    work = space.folder
    sources = work / "exp" / system, work / "data/lang_test", work / "exp/tri3/graph"
    label = "model {:08x}".format(*space.checksums([sources[0] / "final.mdl"]))
    model.mkdir(parents=True, exist_ok=True)
    (model / _UNFINISHED).touch()
    with replacing(model, label=label, others="were another model's, or had been changed"):
        for path in owned_files(model):
            discard(path)
        for path in model.rglob(".*.partial"):
            if PARTIAL.fullmatch(path.name):
                path.unlink()
        pack(model, *sources, conf, graphemes)
    (model / _UNFINISHED).unlink()


def _describe(space: Workspace, data: DataSet, listing: Path) -> dict[str, str]:
    """Report a data set's size and lexicon coverage. Return why each item was set aside.

    The words that the lexicon lacks are written to the file `listing`.
    """
    seconds, journal, found = seconds_of(data.folder), space.journal, data.found
    speakers, silence = len(set(read_speakers(data.folder).values())), data.seconds_of_silence()
    total = sum(seconds.values()) + (silence or 0)
    amount = f"{total / 3600:.2f} hours" + (f" ({total / 60:.1f} minutes)" if total < 3600 else "")
    journal.say(
        f"{data.source}: {amount}, {len(seconds)} utterances, "
        f"{speakers} speaker{'s' * (speakers > 1)}"
    )
    if silence is None:
        journal.warn(
            f"{data.folder}: its features are an earlier release's, which long silences mislead. "
            f"If the recordings have those, remove {space.folder} and train again"
        )
    elif silence >= 1:
        journal.say(f"  {duration(silence)} of that is silence that is left out")
    journal.warn_some(data.audio_warnings())
    if found.tiers:
        tiers = ", ".join(name for name, _ in found.tiers.most_common(10))
        journal.say(f"  Tiers: {tiers}")
    if speakers > 1 and all(each.key == each.speaker for _, each in found.utterances()):
        journal.say(
            "  Each is taken for another speaker. Subfolders or --speakers one would group them"
        )
    write_text(listing, format_missing(data.missing, data.pronounced))
    share = 100 * (1 - data.missing.total() / data.num_words)
    journal.say(f"  {data.num_words} words, {share:.1f}% of them in the lexicon")
    if data.missing:
        journal.say(f"  {describe_missing(data.missing, data.pronounced, listing)}")
    return found.set_aside | data.set_aside(data.folder)


def _check_coverage(data: DataSet, lexicon: Name, listing: Path) -> None:
    """Refuse to train if the lexicon lacks most of the words, as it is then seldom the right one.

    Markers such as [laughs] do not count, because they are noise anyway.
    """
    markers = sum(count for word, count in data.missing.items() if is_marker(word))
    missing, total = data.missing.total() - markers, data.num_words - markers
    if 2 * missing > total:
        write_text(listing, format_missing(data.missing, data.pronounced))
        commit()
        raise KaldiError(
            f"{lexicon}: it has only {100 * (1 - missing / total):.0f}% of the words in "
            f"{data.source}, so most speech would be trained on guesses or as noise. Check its "
            f"language and its columns. {describe_missing(data.missing, data.pronounced, listing)}"
            " and give as --extra-lexicon"
        )


class _Training:
    """One run of `train`. Constructing it reads and checks the inputs."""

    def __init__(
        self, space: Workspace, corpus: Path, lexicon: Name, model: Path, options: TrainOptions
    ) -> None:
        self._space, self._model, self._options = space, model, options
        self._start = time.monotonic()
        self._schedule, work = Schedule(space.folder, space.journal), space.folder
        tests = [Path(options.test)] if options.test else []
        without = [work, model, *tests]
        spelled = RecordingSet()
        if lexicon == "graphemes":
            spelled = find_recordings([corpus], options, without)
        texts = [each.text for _, each in spelled.utterances()]
        self._language = Language(lexicon, texts, options, space.journal)
        spelling = self._language.lexicon.spelling
        found = spelled if texts else find_recordings([corpus], options, without, spelling.coverage)
        self._data = DataSet(found, corpus, work / "data/all", spelling)
        self._data.add_pronounced(self._language.lexicon.add_missing(self._data.missing, options))
        given = [Path(lexicon), *files_in(options.extra_lexicon)]
        self._listing = partial(listing_beside, lexicons=given)
        _check_coverage(self._data, lexicon, self._listing(work / "missing_words.txt"))
        spelling = self._language.lexicon.spelling
        self._tests: list[DataSet] = []
        for test in tests:
            recordings = find_recordings([test], options, [work], spelling.coverage)
            self._tests.append(DataSet(recordings, test, work / "data/test", spelling))
        self._config = feature_config(options.front_end, found, space.work)
        self._conf = work / f"conf/{options.front_end}.conf"
        self._tasks: dict[str, Task] = {}  # Those of the preparation, by name.
        self._reasons: dict[str, str] = {}  # For all that has been set aside from training.

    def _take(self, task: Task) -> None:
        self._tasks[task.name] = task
        self._schedule.take(task)

    def _features(self, data: DataSet, name: str) -> None:
        options, path = self._options, self._conf
        path.parent.mkdir(exist_ok=True)
        for other in FRONT_ENDS.keys() - {options.front_end}:
            discard(path.with_stem(other))
        write_text(path, self._config)
        # Kaldi's make_mfcc.sh can read the recipe's options, because they lack this one.
        write_text(mixing := self._space.work / path.name, f"{self._config}--mix-channels=true\n")
        extraction = ExtractionOptions(
            cmd=options.cmd, num_threads=options.num_threads, nj=options.nj, max_skipped=1.0
        )
        self._space.journal.say(f"Reading the audio of {data.source}")
        work = partial(data.make_features, mixing, extraction)
        inputs = data.fingerprint(), self._config, options.nj, *{options.front_end} - {"mfcc"}
        self._take(Task(name, work, data.folder / "set_aside.json", inputs=inputs))

    def _set_aside(self, more: dict[str, str]) -> None:
        self._reasons |= more
        list_set_aside(more, self._space.folder / "set_aside.txt", self._reasons)
        total = len(self._data.words) + len(self._data.found.set_aside)
        check_skipped(self._data.source, self._reasons, total, self._options.max_skipped)

    def _screened(self) -> None:
        """Report what is left out of training because it does not match its transcript."""
        folder, listing = self._space.folder / "data/train", self._space.folder / "mismatches.tsv"
        self._set_aside(self._data.set_aside(folder))
        rows = [row for each in self._data.mismatches(folder) for row in mismatch_rows(*each)]
        if kinds := write_mismatches(listing, rows):
            self._space.journal.warn(
                f"{listing} lists where the text and the audio differ, which is not trained on: "
                + kinds
            )

    def prepare(self) -> None:
        """Make the features and lang folders, so that bad input fails before any training."""
        space, data, language, options = self._space, self._data, self._language, self._options
        self._features(data, "features")
        self._set_aside(_describe(space, data, self._listing(space.folder / "missing_words.txt")))
        seconds = seconds_of(data.folder).values()
        if sum(seconds) < LEAST_SECONDS:
            raise KaldiError(f"{data.source}: it has under {LEAST_SECONDS} s of usable audio")
        for test in self._tests:
            self._features(test, "test features")
            reasons = _describe(space, test, self._listing(space.folder / "missing_words_test.txt"))
            list_set_aside(reasons, space.folder / "set_aside_test.txt")
        space.journal.say(
            f"Preparing the lexicon, of {len(language.lexicon.words)} words, and the language model"
        )
        folder = space.folder / "data"
        work, result = partial(language.prepare, folder), folder / "lang/L.fst"
        self._take(Task("lexicon", work, result, inputs=language.lexicon.dictionary))
        work = partial(language.add_grammar, folder, data.sentence_words())
        result = folder / "lang_test/G.fst"
        inputs = space.checksums(options.lm_files()), bool(options.lm), options.max_ngrams
        needs = [self._tasks["lexicon"], self._tasks["features"]]
        self._take(Task("grammar", work, result, needs, inputs, warns=True))

    def train(self) -> None:
        """Train the acoustic models, build the graph, publish the model, and run any test."""
        space, options, work, model = self._space, self._options, self._space.folder, self._model
        front_end = read_front_end(options.front_end, self._conf)
        recipe = AcousticRecipe(work, options, front_end, self._data.sentences)
        done, graphemes = self._tasks, self._language.graphemes

        tasks = [*recipe.tasks([done["features"], done["lexicon"]], self._screened)]
        graph = Task(
            "graph",
            partial(make_graph, work, "tri3"),
            work / "exp/tri3/graph/HCLG.fst",
            needs=[tasks[-1], done["grammar"]],
            title="The graph",
            cost=1 + min(2 * recipe.hours, 30),
            then=partial(_publish, space, [*recipe.systems][-1], model, self._conf, graphemes),
        )
        tasks.append(graph)
        testers = [Tester(work, test, recipe, model) for test in self._tests]
        for tester in testers:
            needs = [graph, done["test features"]]
            tasks += tester.tasks(needs, self._language.lexicon.spelling, options.num_threads)
        self._schedule.run(tasks)
        took = duration(time.monotonic() - self._start)
        space.journal.say(f"Wrote {model} in {took}. The experiment is in {work}")
        for tester in testers:
            space.journal.say(tester.table())


def train(corpus: Name, lexicon: Name, model: Name, options: TrainOptions | None = None) -> Path:
    """Train a recogniser from audio, transcripts and a lexicon.

    <corpus> is a folder of audio or video files with .txt, .lab, .TextGrid or .eaf beside them and
    a subfolder for each speaker, or LibriSpeech's layout, or a Kaldi data folder. <lexicon> has a
    word and its phones on each line; the word graphemes in its place spells the words. The same
    command resumes a run that was stopped.
    """
    options, corpus, model = options or TrainOptions(), Path(corpus), Path(model)
    if options.neural:
        require("torch", "torch", "train --neural")
    named = os.path.abspath(model) if model.name in ("", "..") else model
    _check_folders(model, work := Path(options.work_dir or f"{named}.work"))
    inputs: list[Name] = [corpus, options.test, "" if lexicon == "graphemes" else lexicon]
    inputs += (*options.lm_files(), *files_in(options.extra_lexicon))
    _check_inputs(inputs, model, work)
    with workspace("train", work, options, [corpus], files=inputs) as space:
        run = _Training(space, corpus, lexicon, model, options)
        run.prepare()
        run.train()
    return model
