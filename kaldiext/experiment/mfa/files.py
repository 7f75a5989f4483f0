"""Finding the files of an MFA model: in a zip, in a folder, or on the Hugging Face hub."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from kaldiext.base import KaldiError
from kaldiext.runtime.parallel import each

SETTINGS = ("meta.json", "meta.yaml")
_NAMES = (*SETTINGS, "final.mdl", "final.alimdl", "final.occs", "lda.mat", "tree", "phones.txt")
#: Limits on what is taken from a zip. MFA's largest models unpack to about a tenth of the first.
MOST_BYTES, MOST_SETTINGS_BYTES, MOST_MEMBERS = 1 << 30, 1 << 22, 10_000
_MOST_RATIO, _SMALL = 100, 1 << 24  # Of a file's size to its packed size, once it is not small.
_REPOSITORY = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?<!\.zip)(?:@([\w.-]+))?", re.A)


def acoustic_folder(folder: Path) -> Path | None:
    """Return the folder that has an MFA model's settings: this one, or from MFA 3.4 acoustic/."""
    places = (folder / "acoustic", folder)
    return next((p for p in places if any((p / name).is_file() for name in SETTINGS)), None)


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """Return the members that are read, by the paths that they get in a folder of MFA 3.4's."""
    if len(members := archive.infolist()) > MOST_MEMBERS:
        raise KaldiError(f"it has {len(members)} files, and the most is {MOST_MEMBERS}")
    paths = {PurePosixPath(member.filename.replace("\\", "/")): member for member in members}
    homes = [path.parent for path in paths if path.name == "final.mdl"]
    if len(homes) != 1:
        raise KaldiError(f"it holds {len(homes)} files named final.mdl, and an MFA model has one")
    found = {
        f"acoustic/{name}": paths[homes[0] / name] for name in _NAMES if homes[0] / name in paths
    }
    for path, member in paths.items() if homes[0].name == "acoustic" else ():
        if path.parent == homes[0].with_name("dictionary") and path.suffix == ".dict":
            found[f"dictionary/{path.name}"] = member
    return found


def _extract(path: Path, member: zipfile.ZipInfo, target: Path) -> None:
    # Only these two methods stop at the size that the zip states.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise KaldiError(f"{member.filename}: it is not packed as MFA packs; unzip it first")
    if member.file_size > max(_MOST_RATIO * member.compress_size, _SMALL):
        raise KaldiError(f"{member.filename}: it unpacks to over {_MOST_RATIO} times its size")
    target.parent.mkdir(exist_ok=True)
    with (
        zipfile.ZipFile(path) as archive,
        archive.open(member) as source,
        target.open("wb") as copy,
    ):
        shutil.copyfileobj(source, copy, 1 << 20)


def _unpack(path: Path, target: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = _members(archive)
    if (size := sum(member.file_size for member in members.values())) > MOST_BYTES:
        raise KaldiError(f"it unpacks to {size} bytes, and the most is {MOST_BYTES}")
    each(lambda name: _extract(path, members[name], target / name), members)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Give a model's folder. A zip's is a temporary one, and errors name the zip in its place."""
    if path.is_dir():
        yield path
        return
    with TemporaryDirectory(prefix="kaldiext-") as scratch:
        try:
            _unpack(path, Path(scratch))
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
            cause = error if isinstance(error, KaldiError) else f"it is no whole zip file ({error})"
            raise KaldiError(f"{path}: {cause}") from None
        try:
            yield Path(scratch)
        except KaldiError as error:
            text = re.sub(f"{re.escape(scratch)}(/acoustic)?", lambda _: str(path), str(error))
            raise KaldiError(text) from None


def is_repository(name: Path) -> bool:
    """Tell whether a name such as MontrealCorpusTools/english_mfa can only be the hub's."""
    return bool(_REPOSITORY.fullmatch(name.as_posix())) and not name.parent.exists()


def fetch(name: Path) -> Path:
    """Return the cached copy of a model on the hub, after any download. @ adds a revision."""
    from huggingface_hub import snapshot_download

    repository, _, revision = name.as_posix().partition("@")
    wanted = [*(f"acoustic/{file}" for file in _NAMES), "dictionary/*.dict"]
    try:
        folder = Path(
            snapshot_download(repository, revision=revision or None, allow_patterns=wanted)
        )
    except Exception as error:  # Its kinds vary with the library's version and its HTTP client.
        cause = str(error).strip().partition("\n")[0]
        raise KaldiError(
            f"{name}: no such folder, and it cannot be fetched from Hugging Face: {cause}"
        ) from None
    if not acoustic_folder(folder):
        raise KaldiError(f"{name}: that repository has no acoustic/meta.json, as MFA's models do")
    return folder
