"""`neurosynth export` and `serve`."""

import contextlib
import errno
import sys
import webbrowser
from pathlib import Path

from neurosynth_jax.errors import UserError, check_range, listed
from neurosynth_jax.export import folder as exporting
from neurosynth_jax.instrument import model_file
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.shipped import shipped, unable
from neurosynth_jax.io.audio import read_audio
from neurosynth_jax.progress import say
from neurosynth_jax.systems import find_model, load
from neurosynth_jax.web.server import ADDRESS, make_server

_USUAL_PORT = 8000


def export(*, models: list[str], onnx: Path | None, web: Path | None, like: list[Path]) -> None:
    folder = onnx or web or Path()
    exporting.check_folder(folder)
    instruments = _instruments(models)
    presets = _presets(instruments, like)
    if web:
        from neurosynth_jax.web.site import INDEX, build_site

        earlier = exporting.earlier(folder / INDEX, "instruments", "files")
        own = {INDEX, *earlier["files"]} if earlier else set()
        exporting.check_free(folder, {INDEX, "index.html"} - own)
        written = exporting.write_files(folder, build_site(instruments, presets), replacing=own)
    else:
        written = exporting.export_onnx(instruments, folder, presets=presets)
    megabytes = sum(path.stat().st_size for path in written) / 1e6
    say(f"Wrote {listed(instruments)} to {folder} ({megabytes:.1f} MB), checked against JAX")
    if web:
        print("Put that folder on any static host; a browser cannot open it straight from disk")


def serve(*, models: list[str], port: int | None, no_browser: bool, like: list[Path]) -> None:
    if port is not None:
        check_range("--port", port, 0, 65_535)
    exporting.require_extra()
    instruments = _instruments(models)
    presets = _presets(instruments, like)
    from neurosynth_jax.web.site import build_site

    files: dict[str, bytes] = {}
    try:
        server = make_server(files, port=_USUAL_PORT if port is None else port)
    except OSError as error:
        if port is not None or error.errno != errno.EADDRINUSE:
            raise UserError(f"cannot listen ({error.strerror}): choose another --port") from None
        server = make_server(files, port=0)
    with server, contextlib.suppress(KeyboardInterrupt):
        files |= build_site(instruments, presets)
        address = f"http://{ADDRESS}:{server.server_port}/"
        say(f"Playing {listed(instruments)} at {address} (Ctrl-C stops)")
        sys.stdout.flush()
        if sys.stdout.isatty() and not no_browser:
            webbrowser.open(address)
        server.serve_forever()


def _instruments(models: list[str]) -> dict[str, Instrument]:
    """By the names to show."""
    instruments: dict[str, Instrument] = {}
    for model in models or shipped():
        path = find_model(model).absolute()
        name = path.resolve().parent.name if path.name == model_file.FILE_NAME else path.stem
        if name.casefold() in map(str.casefold, instruments):
            raise UserError(f"two models are called {name}: rename one's file or run folder")
        instruments[name] = load(path)
    return instruments


def _presets(
    instruments: dict[str, Instrument], like: list[Path]
) -> dict[str, dict[str, Controls]]:
    """For each instrument that takes them, the sounds of --like as further presets."""
    found: dict[str, dict[str, Controls]] = {}
    for name, instrument in instruments.items():
        # With an `encoder`, the page itself takes any sound that is dropped on it.
        in_browser = getattr(instrument, "encoder", None)
        if "encode" in instrument.abilities and "timbre" in instrument.controls and not in_browser:
            presets = found[name] = {}
            sounds = (read_audio(path, sample_rate=instrument.sample_rate) for path in like)
            for path, controls in zip(like, instrument.encode_many(sounds), strict=True):
                presets[str(path) if path.stem in presets else path.stem] = controls
    if like and not found:
        raise unable(next(iter(instruments.values())).system, "presets")
    return found
