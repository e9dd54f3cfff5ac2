"""Which kind of NSynth a location holds, and getting it ready to read."""

import contextlib
import dataclasses
import hashlib
import json
import os
import shutil
import sys
from pathlib import Path

import filelock

from neurosynth_jax.datasets.folders import open_files
from neurosynth_jax.datasets.nsynth import plain
from neurosynth_jax.datasets.nsynth.release import INFO_PATTERNS, find_release
from neurosynth_jax.datasets.source import NSYNTH_CREDIT, Source
from neurosynth_jax.errors import UserError, unknown
from neurosynth_jax.io.cache import cache_folder, has_nsynth_extra, require_nsynth_extra
from neurosynth_jax.io.download import download, partial_path
from neurosynth_jax.progress import say

_RELEASES = "http://download.magenta.tensorflow.org/datasets/nsynth"
_GIGABYTES = {"train": 24, "valid": 1, "test": 0.35}
_ARCHIVE = "nsynth-{}.jsonwav.tar.gz"


def open_nsynth(location: str, *, split: str, may_download: bool) -> Source | None:
    """The source at `location` if that is NSynth in any form but a plain folder of its files."""
    path = Path(location).expanduser()
    if location == "nsynth" and not path.exists():
        return _open_official(split, may_download)
    if "://" in location or any(next(path.glob(p), None) for p in INFO_PATTERNS if path.is_dir()):
        if location.startswith(("http:", "https:")):
            raise UserError(f"{location} is a web address: download it, and give --data the file")
        require_nsynth_extra("a TFDS set")
        from neurosynth_jax.datasets.nsynth.prepared import open_prepared

        return open_prepared(location if "://" in location else str(path.resolve()), split)
    release = find_release(path, split)
    if release is None:
        return None
    if release.is_dir() and not has_nsynth_extra():
        return dataclasses.replace(open_files(release / "audio"), credit=NSYNTH_CREDIT)
    return _open_release(release, cache_folder("prepared") / _identity(release), split)


def _identity(release: Path) -> str:
    """A hash that changes whenever a file of the release does."""
    files = [release] if release.is_file() else sorted((release / "audio").iterdir())
    stamps = [(path.name, (stat := path.lstat()).st_size, stat.st_mtime_ns) for path in files]
    return hashlib.sha256(repr((str(release.resolve()), stamps)).encode()).hexdigest()[:24]


def _has_tfds_set(data_dir: Path) -> bool:
    return has_nsynth_extra() and any(data_dir.glob("*/[0-9]*/dataset_info.json"))


def _say_preparing(release: Path, data_dir: Path) -> None:
    where = f"{data_dir.parent} ({_free_gigabytes(data_dir.parent):.0f} GB free)"
    say(f"Preparing a copy of {release}, once, in {where}", stderr=True)


def _open_release(release: Path, data_dir: Path, split: str) -> Source:
    with filelock.FileLock(f"{data_dir}.lock"):
        if has_nsynth_extra() and not plain.is_prepared(data_dir):
            source = _open_as_tfds(release, data_dir, split)
        else:
            if not plain.is_prepared(data_dir):
                _say_preparing(release, data_dir)
                plain.prepare(release, data_dir)
            source = plain.open_plain(data_dir)
    return dataclasses.replace(source, description=f"NSynth from {release}")


def _open_as_tfds(release: Path, data_dir: Path, split: str) -> Source:
    from neurosynth_jax.datasets.nsynth.builder import NsynthRelease
    from neurosynth_jax.datasets.nsynth.prepared import open_prepared

    builder = NsynthRelease(source=release, data_dir=data_dir)
    if not builder.is_prepared():
        shutil.rmtree(data_dir, ignore_errors=True)  # What an interrupted attempt left.
        _say_preparing(release, data_dir)
        try:
            with contextlib.redirect_stdout(sys.stderr):  # Standard output may be JSON.
                builder.download_and_prepare()
        except RuntimeError as error:  # As ArrayRecord reports a full disk.
            raise UserError(
                f"cannot write {data_dir} ({error}): set NEUROSYNTH_CACHE to a larger disk"
            ) from None
    skipped = json.loads(Path(builder.data_dir, "skipped.json").read_text(encoding="utf-8"))
    return dataclasses.replace(open_prepared(builder.data_dir, split), skipped=skipped)


def _open_official(split: str, may_download: bool) -> Source:
    if split not in _GIGABYTES:
        raise unknown("data.split", split, _GIGABYTES)
    archive = cache_folder("downloads") / _ARCHIVE.format(split)
    data_dir = cache_folder("prepared") / f"nsynth-{split}"
    with filelock.FileLock(f"{archive}.lock"):
        # Once it is prepared, the archive may be deleted.
        if not (archive.exists() or _has_tfds_set(data_dir) or plain.is_prepared(data_dir)):
            _get_consent(archive, _GIGABYTES[split], may_download)
            download(
                f"{os.environ.get('NEUROSYNTH_NSYNTH_URL', _RELEASES)}/{archive.name}", archive
            )
    return _open_release(archive, data_dir, split)


def _free_gigabytes(folder: Path) -> float:
    return shutil.disk_usage(folder).free / 1e9


def _get_consent(archive: Path, gigabytes: float, given: bool) -> None:
    free = _free_gigabytes(archive.parent)
    resumed = ", partly done" if partial_path(archive).exists() else ""
    notice = (
        f"NSynth is a download of about {gigabytes:g} GB{resumed}, and needs as much again or more "
        f"once prepared, in {archive.parents[1]} ({free:.0f} GB free; NEUROSYNTH_CACHE moves it)"
    )
    if given:
        print(notice)
        return
    interactive = sys.stdin is not None and sys.stdin.isatty()
    with contextlib.suppress(EOFError):
        if interactive and input(f"{notice}. Fetch it? [y/N] ").strip().lower() in ("y", "yes"):
            return
    raise UserError(f"{notice}: pass --download to fetch it, or --data for sounds that you have")
