"""`neurosynth export` and `serve`."""

import contextlib
import dataclasses
import errno
import functools
import itertools
import json
import signal
import sys
import webbrowser
from pathlib import Path

from neurosynth_jax.cli.encoding import name_of
from neurosynth_jax.cli.options import SoundOptions
from neurosynth_jax.errors import UserError, check_range, listed
from neurosynth_jax.export import folder as exporting
from neurosynth_jax.files import Ledger
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.shipped import shipped, unable
from neurosynth_jax.io.audio import read_audio
from neurosynth_jax.progress import say
from neurosynth_jax.systems import find_model, load
from neurosynth_jax.web.cache import remembered_site
from neurosynth_jax.web.server import ADDRESS, make_server

_USUAL_PORT = 8000


def export(
    options: SoundOptions,
    *,
    models: list[str],
    onnx: Path | None,
    web: Path | None,
    sfz: Path | None,
    like: list[Path],
    plain: bool,
) -> None:
    if sfz:
        _export_sfz(options, _model_files(models), sfz, like, plain=plain)
        return
    if plain or not options.are_defaults:
        raise UserError("the options for making sound apply only to --sfz: leave them out")
    folder = onnx or web or Path()
    exporting.check_folder(folder)
    instruments = {name: load(path) for name, path in _model_files(models).items()}
    presets = _presets(instruments, like)
    if web:
        from neurosynth_jax.web.site import INDEX, build_site

        earlier = exporting.earlier(folder / INDEX, "instruments", "files")
        own = {INDEX, *earlier["files"]} if earlier else set()
        if not options.overwrite:  # Before the slow work.
            Ledger(folder).check([INDEX, "index.html"], claimed=own)
        files = build_site(instruments, presets)
        written = exporting.write_files(folder, files, earlier=own, overwrite=options.overwrite)
    else:
        written = exporting.export_onnx(
            instruments, folder, presets=presets, overwrite=options.overwrite
        )
    megabytes = sum(path.stat().st_size for path in written) / 1e6
    say(f"Wrote {listed(instruments)} to {folder} ({megabytes:.1f} MB), checked against JAX")
    if web:
        print("Put that folder on any static host; a browser cannot open it straight from disk")


def _export_sfz(
    options: SoundOptions, models: dict[str, Path], folder: Path, like: list[Path], *, plain: bool
) -> None:
    from neurosynth_jax.cli import reading
    from neurosynth_jax.export import sfz

    exporting.check_not_file(folder)
    if len(like) > 1:
        raise UserError("--sfz takes one sound as --like: export each of the others by itself")
    recipes: dict[str, sfz.Recipe] = {}
    replaced: set[str] = set()
    for name, path in models.items():
        instrument, edits = reading.open_model(dataclasses.replace(options, model=str(path)))
        sfz.check(instrument, name)
        stem = sfz.file_stem(f"{name}-{like[0].stem}" if like else name)
        exporting.check_distinct(f"{x}.sfz" for x in (*recipes, stem))
        replaced |= sfz.earlier_files(folder / f"{stem}.sfz")
        if not options.overwrite:  # Before the slow work.
            Ledger(folder).check([f"{stem}.sfz"], claimed=replaced)
        timbre, edits = reading.timbre_to_play(edits, str(like[0]) if like else None, options)
        recipes[stem] = sfz.Recipe(
            edits=edits,
            like=timbre,
            sample_rate=options.sample_rate or instrument.sample_rate,
            seed=options.seed or 0,
            reverb=options.reverb,
            room=options.room,
            takes=options.takes,
            plain=plain,
        )
    files = exporting.merged([sfz.build_library(recipe, stem) for stem, recipe in recipes.items()])
    exporting.write_files(folder, files, earlier=replaced, overwrite=options.overwrite)
    megabytes = sum(map(len, files.values())) / 1e6
    say(f"Wrote {listed(f'{stem}.sfz' for stem in recipes)} to {folder} ({megabytes:.1f} MB)")


def serve(*, models: list[str], port: int | None, no_browser: bool, like: list[Path]) -> None:
    if port is not None:
        check_range("--port", port, 0, 65_535)
    exporting.require_extra()
    from neurosynth_jax.cli import uploads
    from neurosynth_jax.web.site import JOBS, build_site

    paths = _model_files(models)

    def build() -> dict[str, bytes]:
        instruments = {name: load(path) for name, path in paths.items()}
        return build_site(instruments, _presets(instruments, like))

    files: dict[str, bytes] = {}
    jobs = {
        f"encode/{n}": functools.partial(uploads.encode, x) for n, x in enumerate(paths.values())
    }
    try:
        server = make_server(files, port=_USUAL_PORT if port is None else port, jobs=jobs)
    except OSError as error:
        if port is not None or error.errno != errno.EADDRINUSE:
            raise UserError(f"cannot listen ({error.strerror}): choose another --port") from None
        server = make_server(files, port=0, jobs=jobs)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that jobs are cleaned up.
    with server, contextlib.suppress(KeyboardInterrupt):
        files |= build() if like else remembered_site(paths, build)
        files[JOBS] = json.dumps(list(jobs)).encode()
        address = f"http://{ADDRESS}:{server.server_port}/"
        say(f"Playing {listed(paths)} at {address} (Ctrl-C stops)")
        sys.stdout.flush()
        if sys.stdout.isatty() and not no_browser:
            webbrowser.open(address)
        server.serve_forever()


def _model_files(models: list[str]) -> dict[str, Path]:
    """The model files, keyed by their display names."""
    paths: dict[str, Path] = {}
    for model in models or (name for name in shipped() if name != "sounds_48k"):  # `sounds` has it.
        path = find_model(model).absolute()
        name = name_of(model)
        if name.casefold() in map(str.casefold, paths):
            raise UserError(f"two models are called {name}: rename one's file or run folder")
        paths[name] = path
    return paths


def _presets(
    instruments: dict[str, Instrument], like: list[Path]
) -> dict[str, dict[str, Controls]]:
    """For each instrument that takes them, the sounds of --like as further presets."""
    by_instrument: dict[str, dict[str, Controls]] = {}
    for name, instrument in instruments.items():
        # With an `encoder`, the page itself takes any sound that is dropped on it.
        in_browser = getattr(instrument, "encoder", None)
        if "encode" in instrument.abilities and "timbre" in instrument.controls and not in_browser:
            presets = by_instrument[name] = {}
            sounds = (read_audio(path, sample_rate=instrument.sample_rate) for path in like)
            for path, controls in zip(like, instrument.encode_many(sounds), strict=True):
                # Numbered, as the path would publish the user's folders.
                numbered = (f"{path.stem}-{n}" if n > 1 else path.stem for n in itertools.count(1))
                presets[next(x for x in numbered if x not in presets)] = controls
    if like and not by_instrument:
        raise unable(next(iter(instruments.values())).system, "presets")
    return by_instrument
