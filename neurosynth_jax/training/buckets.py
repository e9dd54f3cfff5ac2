"""A run folder in a bucket, through a local copy that is uploaded with every checkpoint."""

import contextlib
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from neurosynth_jax.files import PathLike
from neurosynth_jax.io.remote import is_remote, reaching
from neurosynth_jax.training import hosts
from neurosynth_jax.training.checkpoints import CHECKSUMS

_mirrors: list["_Mirror"] = []


class _Mirror:
    def __init__(self, url: str, local: Path) -> None:
        self._url, self._local = url, local
        self._uploaded: dict[str, Any] = {}

    def _stamps(self) -> dict[str, Any]:
        files = [x for x in self._local.rglob("*") if x.is_file() and x.name != ".lock"]
        names = (path.relative_to(self._local).as_posix() for path in files)
        stamps = ((x.st_ino, x.st_size, x.st_mtime_ns) for x in map(Path.stat, files))
        return dict(zip(names, stamps, strict=True))

    def download(self, entries: Collection[str]) -> None:
        with reaching(self._url) as root:
            waiting = [name for name in entries if (root / name).exists()]
            for name in waiting:
                if (root / name).is_dir():
                    waiting += [f"{name}/{child.name}" for child in (root / name).iterdir()]
                else:
                    (self._local / name).parent.mkdir(parents=True, exist_ok=True)
                    (self._local / name).write_bytes((root / name).read_bytes())
        self._uploaded = self._stamps()

    def upload(self) -> None:
        """Checksums go first and removals last, so a checkpoint that is cut short shows it."""
        now = self._stamps()
        with reaching(self._url) as root:
            for name in sorted(now, key=lambda name: not name.endswith(CHECKSUMS)):
                if self._uploaded.get(name) != now[name]:
                    (root / name).parent.mkdir(parents=True, exist_ok=True)
                    (root / name).write_bytes((self._local / name).read_bytes())
                    self._uploaded[name] = now[name]
            for name in sorted(self._uploaded.keys() - now, key=lambda x: x.endswith(CHECKSUMS)):
                (root / name).unlink(missing_ok=True)
                del self._uploaded[name]


@contextlib.contextmanager
def local_folder(workdir: PathLike, entries: Collection[str]) -> Iterator[Path]:
    """The folder itself, or a copy of a bucket's `entries` that is uploaded when the block ends."""
    if not is_remote(workdir):
        yield Path(workdir).expanduser()
        return
    with tempfile.TemporaryDirectory(prefix="neurosynth-") as scratch:
        mirror = _Mirror(str(workdir), Path(scratch))
        hosts.on_leader(lambda: mirror.download(entries))
        _mirrors.append(mirror)
        try:
            yield Path(scratch)
            hosts.on_leader(mirror.upload)
        except ValueError as error:  # A message should name the bucket, and not its copy.
            error.args = tuple(str(x).replace(scratch, str(workdir)) for x in error.args)
            raise
        finally:
            _mirrors.remove(mirror)


def upload() -> None:
    """On the leader: brings the bucket up to date, if the run is in one."""
    for mirror in _mirrors:
        mirror.upload()
