"""train_mpe as 32 jobs, of which one is killed, beside the same run on threads."""

import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import kaldiext
from benchmarks import common
from kaldiext.io.text import job_files
from kaldiext.models.acoustic import diagonal

JOBS = 32
# It stands before the real launcher, and puts victim.sh before the `<script> JOB` of each array.
LAUNCHER = '#!/usr/bin/env bash\nexec {cmd} "${{@:1:$#-2}}" cluster/victim.sh "${{@: -2}}"\n'
# Job 3 of the second iteration dies as soon as it has begun to work.
VICTIM = """[[ $2 == 3 && -e cluster/jobs/1.mdl ]] && mkdir cluster/killed || exec bash "$@"
bash "$@" &
while kill -0 $! && ! compgen -G "${1%/*}/attempt.3.*" > /dev/null; do :; done
kill -KILL $!
exit 137
"""


def split_lattices(source: Path, target: Path) -> None:
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.gz"))
    paths = job_files(source, "lat.{}.gz")
    items = [item for path in paths for item in kaldiext.read_table(path, "lattice")]
    for job in range(JOBS):
        with kaldiext.TableWriter(target / f"lat.{job + 1}.gz", "lattice") as out:
            out.write_all(items[len(items) * job // JOBS : len(items) * (job + 1) // JOBS])
    (target / "num_jobs").write_text(f"{JOBS}\n")


def rows(cmd: str) -> Iterator[tuple[str, object]]:
    Path("cluster/victim.sh").write_text(VICTIM)
    (launcher := Path("cluster/launch")).write_text(LAUNCHER.format(cmd=cmd))
    launcher.chmod(0o755)
    for name, option in (("threads", ""), ("jobs", f"--cmd {launcher}")):
        common.run(f"kaldiext train_mpe {option} {common.ALI} cluster/lats cluster/{name}")
    log = Path("cluster/jobs/log/train_mpe.log").read_text()
    yield "Arrays that were tried again", log.count("trying again")
    reads = re.findall(r"left (\d+) files of (\d+) bytes", log)
    files, size = np.array(reads, int).max(axis=0)
    yield "The most that the launcher read in a pass", f"{files} files, {size / 1e6:.1f} MB"
    here, there = (
        diagonal(kaldiext.AcousticModel.read(f"cluster/{name}/final.mdl").gmm)
        for name in ("threads", "jobs")
    )
    moved = abs(here.means - there.means) / np.sqrt(here.variances)
    yield "Largest difference in a mean, in deviations", f"{moved.max():.0e}"
    yield "In a variance, relative", f"{abs(there.variances / here.variances - 1).max():.0e}"


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("cmd", help="a launcher of jobs, such as Kaldi's slurm.pl")
    arguments = parser.parse_args()
    common.enter(arguments.experiment, arguments.work)
    shutil.rmtree("cluster", ignore_errors=True)
    split_lattices(Path("exp/tri2_denlats"), Path("cluster/lats"))
    common.table(("Measure", "Result"), rows(arguments.cmd))


if __name__ == "__main__":
    main()
