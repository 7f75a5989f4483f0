"""The driver of every maximum-likelihood (ML) stage, from checked inputs to a finished folder."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kaldiext import _core
from kaldiext.adaptation.speakers import SpeakerTransforms
from kaldiext.base import Deferred, KaldiError, about
from kaldiext.corpus.alignments import Alignments
from kaldiext.corpus.loading import CorpusSource
from kaldiext.corpus.shard import Batch
from kaldiext.corpus.skipped import check_skipped, report_skipped
from kaldiext.experiment import outputs
from kaldiext.experiment.graphs import read_tree, training_graphs
from kaldiext.experiment.splits import write_speaker_transforms
from kaldiext.experiment.training.ml_inputs import MlInputs
from kaldiext.experiment.training.ml_options import MlOptions, iterations
from kaldiext.experiment.training.ml_results import write_alignments, write_graphs
from kaldiext.experiment.training.run import TrainingRun
from kaldiext.experiment.workspace import Workspace, require_files
from kaldiext.features.transform import Transform
from kaldiext.hmm.trees import TreeSettings, grow_tree, monophone_tree
from kaldiext.io.tables import write_object
from kaldiext.io.text import write_text
from kaldiext.models.acoustic import AcousticModel, diagonal
from kaldiext.models.mixing import Growth
from kaldiext.models.ml import FLOORS, ml_update
from kaldiext.system.system import System
from kaldiext.training.checkpoints import Fingerprint, digest
from kaldiext.training.loop import Loop, TrainingResult, plain_log
from kaldiext.training.ml_checkpoints import MlCheckpoints
from kaldiext.training.passes import aligning
from kaldiext.training.passes.statistics import MlPass
from kaldiext.training.steps.ml import FIRST_FLOORS, MlStep, flat_model

# Each pdf then has enough frames in one shard to pay for fetching its Gaussians.
_LARGEST_SHARD = 100_000


@dataclass(frozen=True)
class MlPlan:
    """A description of what one ML stage trains: its size, its tree and its feature transform."""

    gaussians: int
    tree: TreeSettings | Path | None  #: How to grow it, a file to copy, or None for monophones.
    first_gaussians: int = 0  #: By default, one for each pdf.
    #: The features' first transform. It may use the alignments that the corpus was loaded with.
    transform: Callable[[], Transform | None] = lambda: None
    adapt: Callable[[System], System] | None = None  #: Estimates that transform again.
    adapt_iterations: Collection[int] = ()
    steps: int | None = None  #: The iterations to run, in place of --num-iters.


#: Aligns the data by another system, and gives the alignments with their transition model.
OtherAligner = Callable[[Workspace, MlInputs, MlOptions], tuple[Alignments, _core.TransitionModel]]


class MlRun(TrainingRun[MlPlan, MlCheckpoints]):
    """A run that builds a tree and a model. The files put in `staged` describe its features."""

    def __init__(
        self, space: Workspace, inputs: MlInputs, options: MlOptions, other: OtherAligner
    ) -> None:
        super().__init__(space, space.corpus(), options.stage, [*inputs.files])
        self.inputs, self.options, self._align_by_other = inputs, options, other
        self.staged = space.staging()
        self._transcripts = inputs.lang.transcripts(inputs.data, space.journal.remark)
        #: The transition model of the corpus's present alignments.
        self._transitions = inputs.transitions
        self._phone_map = inputs.phone_map
        self._failed: dict[str, str] = {}
        self._tree = space.folder / "tree"

    def load(self, files: Mapping[str, str], **changes: Any) -> int:
        """Load the corpus, and return the dimension of its features.

        `files` gives the text of the features' option files, such as cmvn_opts, by name. `changes`
        set fields of the CorpusSource.
        """
        inputs, space = self.inputs, self.space
        for name, text in files.items():
            write_text(self.staged / name, text + "\n")
        source = CorpusSource(
            inputs.data,
            self.staged,
            None,
            inputs.transitions
            or inputs.phone_sets.topology.transitions_for(monophone_tree(inputs.phone_sets)),
            changes.pop("dim", None),
            space.alignments(inputs.ali_dir) if inputs.ali_dir else None,
            transcripts=self._transcripts,
            jobs=len(inputs.shares),
            keeps_unaligned=True,
            **changes,
        )
        self.corpus.load([source], self.options.max_skipped, largest_shard=_LARGEST_SHARD)
        if inputs.ali_dir:
            reason = f"it has no alignment in {inputs.ali_dir}"
            self._failed = dict.fromkeys(self._keys(), reason)
        return self._sample(None).shape[1]

    def _keys(self) -> list[str]:
        return [key for shard in self.corpus.shards for key in shard.keys]

    def _sample(self, transform: Transform | None) -> Any:
        return Batch(self.corpus.shards[0], self.corpus.cache).features(transform)

    def _align(
        self, work: aligning.AlignmentPass | aligning.GraphPass, title: str = "align"
    ) -> None:
        found, journal = self.corpus.run(work, title), self.space.journal
        self._failed |= found.failed
        check_skipped(self.inputs.data, found.failed, len(self._keys()), 1)
        for key, reason in found.failed.items():
            journal.note(f"utterance {key!r} sits out until the next alignment: {reason}")
        if found.failed or found.retried:
            journal.note(f"{len(found.failed)} utterances failed, and {found.retried} were retried")

    def _realign(self, iteration: int, system: System) -> None:
        transitions, options = system.model.transitions, self.options
        if iteration == 0:
            return self._align(aligning.EqualPass(transitions))
        boosts = self.inputs.lang.silence_boosts(transitions, options.boost_silence)
        self._align(aligning.ViterbiPass(system, options.search(iteration), boosts))

    def _convert(self, tree: Path, new: _core.TransitionModel) -> None:
        if self._transitions:
            parts = self._transitions, Deferred(_core.Tree, tree), new, self._phone_map
            self._align(
                aligning.ConversionPass(Deferred(_core.AlignmentConverter, *parts)), "convert"
            )
            self._transitions, self._phone_map = new, []

    def _transitions_for(self, tree: _core.Tree) -> _core.TransitionModel:
        with about(self.inputs.lang.folder / "topo"):
            return self.inputs.phone_sets.topology.transitions_for(tree)

    def _take_alignments(self) -> None:
        """Convert the corpus's alignments, or those of --aligner-dir, to the lang's monophones.

        The tree and the first iterations learn from them.
        """
        if self.options.aligner_dir:
            alignments, self._transitions = self._align_by_other(
                self.space, self.inputs, self.options
            )
            self._phone_map = []
            self._align(aligning.StoredPass(alignments))
        tree = monophone_tree(self.inputs.phone_sets)
        tree.write(path := self.space.work / "monophones", True)
        self._convert(path, self._transitions_for(tree))

    def _make_tree(self, plan: MlPlan, transform: Transform | None) -> _core.Tree:
        if plan.tree is None:
            return monophone_tree(self.inputs.phone_sets)
        if isinstance(plan.tree, Path):
            return _core.Tree(plan.tree)
        assert self._transitions
        independent = np.array(self.inputs.lang.phone_list("context_indep"), np.int32)
        dim = self._sample(transform).shape[1]
        work = aligning.ContextPass(self._transitions, transform, dim, plan.tree, independent)
        stats = self.corpus.run(work, "tree")
        with self.space.journal.phase("tree"):
            return grow_tree(stats, self.inputs.phone_sets, plan.tree)

    def _begin(self, plan: MlPlan) -> System:
        """Replace what the folder held with a new tree, and return a system with a flat model."""
        transform = plan.transform()
        self._take_alignments()
        tree = self._make_tree(plan, transform)
        transitions, y = self._transitions_for(tree), self._sample(transform)
        with about(self.inputs.lang.folder / "topo"):
            tree.check(transitions)
        self.space.journal.say(f"The tree has {tree.num_pdfs} leaves")
        tree.write(self.staged / "tree", True)
        outputs.copy_file(self.inputs.lang.folder / "phones.txt", self.staged / "phones.txt")
        outputs.clear_model(self.space.folder)
        for path in self.staged.iterdir():
            outputs.copy_file(path, self.space.folder / path.name)
        return System(AcousticModel(transitions, flat_model(y, tree.num_pdfs)), transform)

    def _steps(self, plan: MlPlan, pdfs: int, aligning: Collection[int]) -> list[MlStep]:
        options = self.options
        least = plan.first_gaussians or pdfs
        rise = max(plan.gaussians - least, 0) // options.max_iter_inc
        return [
            MlStep(
                Growth(least + rise * min(max(i - 1, 0), options.max_iter_inc), options.power, i),
                FLOORS if i else FIRST_FLOORS,
                partial(self._realign, i) if i in aligning else None,
                plan.adapt if i in plan.adapt_iterations else None,
                options.variance_tau,
            )
            for i in range(plan.steps or options.num_iters)
        ]

    def train(self, plan: MlPlan) -> TrainingResult:
        self.files += sorted(self.staged.iterdir())
        self.files += [plan.tree] if isinstance(plan.tree, Path) else []
        if self.options.aligner_dir:
            other = Path(self.options.aligner_dir)
            self.files += [other / "final.mdl", other / "final.fmpe"]
            self.files += sorted(other.glob("trans.*"))
        return super().train(plan)

    def _checkpoints(self, plan: MlPlan, checksums: list[int], features: int) -> MlCheckpoints:
        options, space, when = self.options, self.space, set[int]()
        if not options.aligner_dir:
            when = iterations(options.realign_iters, "") | (set() if self.inputs.ali_dir else {0})
        sizes, steps = (plan.gaussians, plan.first_gaussians), plan.steps or options.num_iters
        main = digest(space.name, space.settings(), sizes, features, checksums)
        return MlCheckpoints(space.folder, Fingerprint(main, ""), {i for i in when if i < steps})

    def _prepare(
        self, plan: MlPlan, saved: MlCheckpoints, start: int, stored: System | None
    ) -> tuple[Loop, System]:
        folder, when, last = self.space.folder, saved.aligning, saved.last_aligning(start)
        if stored:
            require_files(self._tree)
            self._check_continues(stored, folder / f"{start}.mdl")
            if last is None:
                self._take_alignments()
        system = stored or self._begin(plan)
        transitions = system.model.transitions
        if when:
            make = Deferred(training_graphs, self.inputs.lang.folder, self._tree, transitions)
            self._align(aligning.GraphPass(make, transitions, self._transcripts), "graphs")
        if last is None:
            self._convert(self._tree, transitions)
        else:  # After --stage, that iteration's files may be gone.
            self._realign(last, saved.load(last) if (folder / f"{last}.mdl").exists() else system)
        steps = self._steps(plan, transitions.num_pdfs, when)
        return Loop(self.corpus, steps, saved, plain_log(1), "", finish=self._finish), system

    def _check_continues(self, system: System, path: Path) -> None:
        read_tree(self._tree, system.model.transitions)
        self.inputs.lang.check(system.model.transitions, path, path.parent)
        for own in self.staged.iterdir():
            stored = path.parent / own.name
            if not stored.exists() or stored.read_bytes().split() != own.read_bytes().split():
                raise KaldiError(
                    f"{stored}: it is not what this run gives, and --stage cannot change it"
                )
        with about(path):
            system.gmm.check_dim(self._sample(system.transform))

    def _finish(self, system: System) -> None:
        space, shares, transitions = self.space, self.inputs.shares, system.model.transitions
        staged, keys = space.staging(), self._keys()
        aligned, counts = write_alignments(staged, self.corpus, shares, transitions)
        lost = {key: self._failed[key] for key in keys if key not in aligned}
        report_skipped(space.journal, self.inputs.data, lost, len(keys), self.options.max_skipped)
        if unseen := np.count_nonzero(counts == 0):
            seen = counts[transitions.pdfs[1:]] > 0
            phones = set(transitions.phones[1:]) - set(transitions.phones[1:][seen])
            names = [name for name, phone in self.inputs.lang.phones.items() if phone in phones]
            whole = f", among them all of {len(names)} phones, such as {names[0]}" if names else ""
            space.journal.warn(f"{unseen} pdfs have no frames{whole}")
        write_object(staged / "final.occs", counts, "vector", binary=False)
        if self.options.write_graphs:
            compiler = training_graphs(self.inputs.lang.folder, self._tree, transitions)
            write_graphs(staged, compiler, shares, self._transcripts)
        if isinstance(transform := system.transform, SpeakerTransforms):
            speakers = self.inputs.speakers
            matrices = {speaker: transform.of(speaker) for speaker in speakers.values()}
            write_speaker_transforms(staged, "trans.{}", matrices, speakers, shares)
            identity = SpeakerTransforms({}, transform.dim)
            stats = self.corpus.run(MlPass(system, identity), "statistics")
            unadapted = system.with_gmm(ml_update(diagonal(system.gmm), stats))
            unadapted.model.write(staged / outputs.UNADAPTED_MODEL)
        space.publish((r"(ali|fsts)\.N\.gz", *outputs.SPEAKER_TRANSFORMS), staged, len(shares))
