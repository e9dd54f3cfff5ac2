"""Writing an export into a folder, where it may replace only an earlier export."""

import collections
import contextlib
import importlib.util
import json
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError, missing_extra
from neurosynth_jax.files import Ledger, PathLike, write_bytes
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls


def export_onnx(
    instruments: Mapping[str, Instrument],
    folder: PathLike,
    *,
    presets: Mapping[str, Mapping[str, Controls]] | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Writes NAME.onnx and NAME.json for each instrument, as `neurosynth export --onnx` does.

    Each graph is first checked against JAX. It needs the `export` extra.

    Args:
        instruments: By the names that their files get.
        folder: It is made if need be. Only an earlier export's unedited files are replaced.
        presets: By the same names, further presets for the descriptions.
        overwrite: Replaces any file that is in the way.

    Returns:
        The files.
    """
    if not isinstance(instruments, Mapping):
        raise UserError(f"instruments is {instruments!r:.60}: give a dict, such as {{'mine': it}}")
    check_folder(folder := Path(folder))
    from neurosynth_jax.export import bundle  # It needs the extra.

    own = {
        f"{name}.{suffix}"
        for name in instruments
        if earlier(folder / f"{name}.json", "graph", "state")
        for suffix in ("json", "onnx", "analysis.onnx", "encoder.onnx")
    }
    if not overwrite:  # Before the slow work.
        names = [f"{name}.{suffix}" for name in instruments for suffix in ("json", "onnx")]
        Ledger(folder).check(names, claimed=own)
    exports = [
        bundle.export(instrument, name, presets=(presets or {}).get(name))
        for name, instrument in instruments.items()
    ]
    return write_files(folder, merged(exports), earlier=own, overwrite=overwrite)


def require_extra() -> None:
    if importlib.util.find_spec("onnx") is None:
        raise missing_extra("exporting", "export")


def check_folder(folder: Path) -> None:
    require_extra()
    check_not_file(folder)


def check_not_file(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: give a folder to export into")


def merged(exports: Sequence[Mapping[str, bytes]]) -> dict[str, bytes]:
    """The files of several models, which need names that every file system tells apart."""
    check_distinct(name for files in exports for name in files)
    return {name: content for files in exports for name, content in files.items()}


def check_distinct(names: Iterable[str]) -> None:
    uses = collections.Counter(unicodedata.normalize("NFC", name).casefold() for name in names)
    if twice := [name for name, count in uses.items() if count > 1]:
        raise UserError(f"two models would both be written to {twice[0]}: rename one")


def write_files(
    folder: Path, files: Mapping[str, bytes], *, earlier: Set[str], overwrite: bool
) -> list[Path]:
    """Those files of the `earlier` export that are neither renewed nor edited are removed."""
    ledger = Ledger(folder)
    if not overwrite:
        ledger.check(files, claimed=earlier)
    stale = {
        x for x in earlier - files.keys() if (folder / x).resolve().is_relative_to(folder.resolve())
    }
    # Or a model that was taken out would stay published.
    for name in stale.difference(ledger.foreign(stale, claimed=earlier)):
        (folder / name).unlink(missing_ok=True)
    # The file that lists the others goes first, so that the next export can clear up a broken one.
    for name in sorted(files, key=lambda name: "/" in name or not name.endswith((".json", ".sfz"))):
        write_bytes(folder / name, files[name])
        ledger.record(name)
    return [folder / name for name in files]


def earlier(path: Path, *keys: str) -> dict[str, Any]:
    """The JSON of an earlier export, which has these keys; else nothing."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        contents = json.loads(path.read_bytes())
        return contents if set(keys) <= contents.keys() else {}
    return {}
