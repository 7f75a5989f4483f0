import shlex
import shutil

import numpy as np
import pytest
import soundfile
from command_inputs import audio_inputs, inputs, stage_inputs, whole_inputs  # noqa: F401
from support import DEMO, ROOT, cli, shell
from toy_graphs import fst

import kaldiext
from kaldiext import Arc
from kaldiext.cli.commands import COMMANDS
from kaldiext.cli.main import main


@pytest.fixture(scope="session")
def tool_inputs(tmp_path_factory):
    """The files that the tools' examples read, and what they write when they run in order."""
    folder = tmp_path_factory.mktemp("tools")
    shell(
        f"""
        cp {ROOT}/tests/parity/in/* {ROOT}/egs/demo/data/lang/words.txt .
        gunzip final.mdl.gz ali.ark.gz; mv lat.ark.gz lat.1.gz; cp feats.ark in.ark
        cp feats.ark gradient.ark; mkdir -p data/dev; echo 'a x' | tee hyp hyp.txt > data/dev/text
        printf 'a x\nb y\n' > ref; echo spk00-000 > keys; seq 99 | sed 's/$/ 1/' > map
        cp {DEMO}/exp/tri2/tree {DEMO}/data/lang/L.fst .; echo 2 > two; echo A B C ONE > spelled
        cp {ROOT}/tests/parity/features/{{wav.scp,in.wav}} {DEMO}/exp/tri2/final.mat .
        echo a s > utt2spk; echo s a > spk2utt; printf 't a\na t\n' > other2utt
        printf 'a 0.9\ns 1.1\n' > warps; echo "a [ $(seq -s ' ' 18) ]" > weights.ark
        {{ echo 1 nonword; seq 2 25 | sed 's/$/ singleton/'; }} > word_boundary.int
        """,
        cwd=folder,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        wave, rate = soundfile.read("in.wav", always_2d=True)
        soundfile.write("stereo.wav", np.column_stack([wave[:, 0], wave[::-1, 0]]), rate)
        (folder / "stereo.scp").write_text("a stereo.wav\n")
        cli("gmm-gselect", "--n=1", "final.dubm", "ark:feats.ark", "ark:first.ark")
        cli("gmm-compute-likes", "final.mdl", "ark:feats.ark", "ark:loglikes.ark")
        cli("lattice-best-path", "--acoustic-scale=0.01", "ark:lat.1.gz", "ark:text.int")
        kaldiext.mkgraph(DEMO / "data/lang_test", DEMO / "exp/tri2", "graph")
        shutil.copy("graph/HCLG.fst", ".")
        said = kaldiext.Table("ark:ali.ark", "alignment")["spk00-000"]
        ids = said[
            : np.argmax(kaldiext.AcousticModel.read("final.mdl").transitions.phones[said] > 1) + 1
        ]
        chain = [Arc(i, i + 1, 0, 0, 0, ids[:-1]) for i in range(1100)]
        close = [Arc(0, to, word, word * to / 9) for word in (1, 2) for to in (1, 2)]
        close += [Arc(1, 3, 3), Arc(2, 3, 4)]
        graph = [(*arc[:2], 1, *arc[2:4]) for arc in [*close, Arc(3, 3)]]
        fst(graph, {3: 0}).write("close.fst", False)
        for name, arcs in (
            ("close", [*close, Arc(3, None)]),
            ("open", [Arc(0, None, 0, 0, 0, ids)]),
            ("long", [*chain, Arc(1100, None)]),
        ):
            with kaldiext.TableWriter(f"ark:{name}.ark", "lattice") as writer:
                writer["a"] = kaldiext.Lattice(arcs)
        for name, command in COMMANDS.items():
            assert command.is_stage or main([name, *shlex.split(command.example)]) == 0
    return folder
