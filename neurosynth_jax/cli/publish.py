"""`neurosynth export` and `serve`."""

import contextlib
import errno
import importlib.util
import json
import sys
import webbrowser
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError, check_range, listed, missing_extra
from neurosynth_jax.files import write_bytes
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.shipped import shipped
from neurosynth_jax.io.audio import read_audio
from neurosynth_jax.progress import say
from neurosynth_jax.systems import find_model, load
from neurosynth_jax.web.server import ADDRESS, make_server

_USUAL_PORT = 8000


def export(arguments: Namespace) -> None:
    folder = arguments.onnx or arguments.web
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: give a folder to export into")
    instruments = _instruments(arguments)
    if arguments.web:
        from neurosynth_jax.web.site import INDEX, build_site

        earlier = _earlier(folder / INDEX, "instruments", "files")
        own = {INDEX, *earlier["files"]} if earlier else set()
        _check_free(folder, {INDEX, "index.html"} - own)
        files = build_site(instruments)
    else:
        from neurosynth_jax.export import bundle

        files, own = {}, set()
        new = [x for x in instruments if not _earlier(folder / f"{x}.json", "graph", "state")]
        _check_free(folder, [f"{name}.{suffix}" for name in new for suffix in ("json", "onnx")])
        for name, instrument in instruments.items():
            files |= (exported := bundle.export(instrument, name))
            own |= set() if name in new else set(exported)
    _check_free(folder, files.keys() - own)
    for name in own - files.keys():  # Or a model that was taken out would stay published.
        if (folder / name).resolve().is_relative_to(folder.resolve()):
            (folder / name).unlink(missing_ok=True)
    # The file that marks an export goes first, so that a broken one can be written over.
    for name in sorted(files, key=lambda name: "/" in name or not name.endswith(".json")):
        write_bytes(folder / name, files[name])
    megabytes = sum(map(len, files.values())) / 1e6
    say(f"Wrote {listed(instruments)} to {folder} ({megabytes:.1f} MB), checked against JAX")
    if arguments.web:
        print("Put that folder on any static host; a browser cannot open it straight from disk")


def serve(arguments: Namespace) -> None:
    if arguments.port is not None:
        check_range("--port", arguments.port, 0, 65_535)
    instruments = _instruments(arguments)
    from neurosynth_jax.web.site import build_site

    files: dict[str, bytes] = {}
    try:
        server = make_server(files, port=_USUAL_PORT if arguments.port is None else arguments.port)
    except OSError as error:
        if arguments.port is not None or error.errno != errno.EADDRINUSE:
            raise UserError(f"cannot listen ({error.strerror}): choose another --port") from None
        server = make_server(files, port=0)
    with server, contextlib.suppress(KeyboardInterrupt):
        files |= build_site(instruments)
        address = f"http://{ADDRESS}:{server.server_port}/"
        say(f"Playing {listed(instruments)} at {address} (Ctrl-C stops)")
        sys.stdout.flush()
        if sys.stdout.isatty() and not arguments.no_browser:
            webbrowser.open(address)
        server.serve_forever()


def _check_free(folder: Path, names: Iterable[str]) -> None:
    if taken := sorted(name for name in names if (folder / name).exists()):
        raise UserError(f"{folder} holds {listed(taken, most=3)} of its own: choose another folder")


def _earlier(path: Path, *keys: str) -> dict[str, Any]:
    """The JSON of an earlier export, which has these keys; else nothing."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        found = json.loads(path.read_bytes())
        return found if set(keys) <= found.keys() else {}
    return {}


def _instruments(arguments: Namespace) -> dict[str, Instrument]:
    """By the names to show, with the sounds of --like among their presets."""
    if importlib.util.find_spec("onnx") is None:
        raise missing_extra(arguments.command, "export")
    instruments: dict[str, Instrument] = {}
    for model in arguments.models or shipped():
        path = find_model(model).absolute()
        name = path.resolve().parent.name if path.name == model_file.FILE_NAME else path.stem
        if name.casefold() in map(str.casefold, instruments):
            raise UserError(f"two models are called {name}: rename one's file or run folder")
        instruments[name] = load(path)
    takers = [
        name
        for name, x in instruments.items()
        if "encode" in x.abilities
        and "timbre" in x.controls
        and not x.encoder  # That takes a drop.
    ]
    if arguments.like and not takers:
        raise UserError("--like needs an instrument with presets, such as notes: add one")
    for name in takers:
        instrument, presets = instruments[name], {}
        sounds = (read_audio(path, sample_rate=instrument.sample_rate) for path in arguments.like)
        for path, controls in zip(arguments.like, instrument.encode_many(sounds), strict=True):
            presets[str(path) if path.stem in presets else path.stem] = controls
        instruments[name] = instrument.with_presets(presets)
    return instruments
