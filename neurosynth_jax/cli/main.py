"""The arguments of `neurosynth`. This file imports nothing heavy, so that --help is quick."""

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from neurosynth_jax.errors import UserError, plain_messages
from neurosynth_jax.io.process import collect_garbage_seldom, share_accelerator, tune_xla

_PLAIN = "without the recordings' attack, release and vibrato"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message} (see {self.prog} --help)")


def _add_sound_options(parser: Any, *, for_files: bool = True) -> None:
    add = parser.add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--set", dest="values", metavar="NAME=VALUE", help="hold a control at a value", **repeated)
    add("--shift", dest="shifts", metavar="NAME=DELTA", help="add to a control", **repeated)
    add("--sample-rate", type=int, metavar="HZ", help="of the output (default: the model's)")
    add("--seed", type=int, metavar="N", help="chooses the noise (default: 0)")
    if not for_files:
        parser.set_defaults(curves=None, reverb=0.0, room=False, takes=None, vocoder=None)
        parser.set_defaults(overwrite=False)
        return
    add("--curves", type=Path, metavar="FILE.csv", help="a time column and a column per control")
    add(
        "--reverb",
        type=float,
        nargs="?",
        const=0.2,
        default=0.0,
        metavar="WET",
        help="add a stock reverb, from 0 to 1 (without a number: 0.2)",
    )
    add("--room", action="store_true", help="add the reverb learned from the recordings")
    add("--takes", type=int, metavar="N", help="write OUT_1 to OUT_N, each with the next seed")
    add("--vocoder", metavar="NAME", help="pghi, griffin-lim, or a HiFi-GAN's path or hub name")


def _add_overwrite(add: Callable[..., Any]) -> None:
    add("--overwrite", action="store_true", help="replace your own files that are in the way")


def _add_encoding_options(add: Callable[..., Any]) -> None:
    add("--refine", action="store_true", help="then move the controls until it matches better")
    add("--tracker", metavar="NAME", help="for pitch: swift-f0, yin, crepe or crepe-tiny")
    add("--inversion", metavar="NAME", help="for a PCINR: film, or the paper's latent")


def _add_time_options(add: Callable[..., Any]) -> None:
    add("--stretch", type=float, default=1, metavar="F", help="last so many times as long")
    add("--transpose", type=float, default=0, metavar="N", help="rise by so many semitones")


def _add_playing_options(add: Callable[..., Any], sound: str) -> None:
    add("--like", metavar="SOUND", help=f"take the timbre of {sound}")
    add("--legato", action="store_true", help="glide between the notes of a solo line")
    add("--mpe", action="store_true", help="take all channels as one MPE zone, declared or not")
    add("--plain", action="store_true", help=_PLAIN)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="neurosynth",
        description="Play, inspect and score instruments trained from your sounds.",
        epilog="To train one: python -m experiments.NAME --data=FOLDER (the manual lists them)",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    model = "a shipped instrument's name, a run folder or a model file"

    def command(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(module=module)
        if module == "sound":
            subparser.add_argument("model", metavar="MODEL", help=model)
            _add_sound_options(subparser)
            _add_overwrite(subparser.add_argument)
        return subparser

    sound = "an audio file, a code, one of the model's presets, or random[:N]"
    out = "the audio file to write"

    add = command("resynth", "sound", "encode audio, edit its controls and render it").add_argument
    add("source", type=Path, metavar="IN", help="an audio file or a folder")
    add("out", type=Path, metavar="OUT", help="a file, or a folder if IN is one")
    add("--follow", type=Path, metavar="OTHER", help="take the knobs' curves from another sound")
    add("--only", metavar="A,B", help="the curves that --follow takes (default: all)")
    add("--no-adapt", action="store_true", help="keep octave, level and unpitched noise as found")
    add("--mix", type=float, default=0.0, metavar="SHARE", help="of the source, from 0 to 1")
    add("--repair", action="store_true", help="only restore clipped peaks and short dropouts")
    _add_encoding_options(add)
    _add_time_options(add)

    add = command("encode", "encoding", "store a recording's controls in a file").add_argument
    add("model", metavar="MODEL", help=model)
    add("source", type=Path, metavar="IN", help="an audio file")
    add("out", type=Path, metavar="CODE", help="the file to write, which render --like takes")
    _add_encoding_options(add)

    add = command("play", "sound", "play a MIDI file").add_argument
    add("tune", type=Path, metavar="TUNE.mid", help="a MIDI file")
    add("out", type=Path, metavar="OUT", help=out)
    _add_playing_options(add, sound)

    player = command("live", "live", "play from a MIDI port or a microphone, to the sound card")
    add = player.add_argument
    add("model", nargs="?", default="", metavar="MODEL", help=model)
    _add_sound_options(player, for_files=False)
    _add_playing_options(add, sound)
    add("--list", dest="list_devices", action="store_true", help="name the devices, and end")
    add("--device", metavar="NAME", help="the audio output, by number or part of its name")
    add("--midi", metavar="NAME", help="a keyboard (default: a port that programs can send to)")
    add(
        "--input",
        dest="microphone",
        nargs="?",
        const="",
        metavar="NAME",
        help="follow an audio input",
    )
    add(
        "--cc", action="append", default=[], metavar="N=NAME", help="turn a control by a controller"
    )
    add(
        "--block", type=int, default=256, metavar="SAMPLES", help="the card's buffer (default: 256)"
    )

    add = command("render", "sound", "make sound from controls alone").add_argument
    add("out", type=Path, metavar="OUT", help=out)
    add("--seconds", type=float, metavar="S", help="default: as long as the curves, or 1")
    add("--like", metavar="SOUND", help=f"start from {sound}")
    add("--loop", action="store_true", help="make a file that loops without a seam")
    add("--channels", type=int, metavar="N", help="give each of so many a noise of its own")
    _add_time_options(add)

    add = command("morph", "sound", "glide from one sound to another").add_argument
    add("start", metavar="A", help=sound)
    add("end", metavar="B", help=sound)
    add("out", type=Path, metavar="OUT", help=out)
    add("--seconds", type=float, metavar="S", help="default: the longer sound, at least 8 frames")

    exporter = command("export", "publish", "write a sample library, ONNX graphs or a web page")
    exporter.add_argument("models", nargs="+", metavar="MODEL", help=model)
    add = exporter.add_mutually_exclusive_group(required=True).add_argument
    add("--onnx", type=Path, metavar="DIR", help="a graph and a description for each model")
    add("--web", type=Path, metavar="DIR", help="a site for any static host")
    add("--sfz", type=Path, metavar="DIR", help="a sample library for each model, for a DAW")
    _add_overwrite(exporter.add_argument)
    sampling = exporter.add_argument_group("with --sfz")
    _add_sound_options(sampling)
    sampling.add_argument("--plain", action="store_true", help=_PLAIN)
    exporter.set_defaults(model="")

    server = command("serve", "publish", "play instruments in your browser")
    add = server.add_argument
    add("models", nargs="*", metavar="MODEL", help="default: the shipped instruments")
    add("--port", type=int, metavar="N", help="on 127.0.0.1 (default: 8000, or any free one)")
    add("--no-browser", action="store_true", help="only print the address")
    for add in (exporter.add_argument, server.add_argument):
        like = "sounds of your own, to be presets; with --sfz, the one to put on the keys"
        add("--like", type=Path, nargs="+", action="extend", default=[], metavar="SOUND", help=like)

    add = command("evaluate", "evaluate", "score estimates against references").add_argument
    add("reference", type=Path, metavar="REFERENCE", help="an audio file or a folder")
    add("estimate", type=Path, metavar="ESTIMATE", help="the same; folders pair by file stem")
    add("--sample-rate", type=int, metavar="HZ", help="to score at (default: each reference's)")
    add("--metrics", metavar="A,B", help="only these, such as snr_db,cdpam (default: all)")
    add(
        "--embedder",
        metavar="NAME",
        help="adds the Fréchet distance, over resnet18, the judge in a run folder, or FILE.onnx",
    )
    add("--json", dest="as_json", action="store_true", help="print JSON, with each file's scores")

    add = command("inspect", "inspect", "describe a model, or data before training").add_argument
    add("path", type=Path, metavar="PATH", help="a model, a run folder, sounds or a SoundFont")
    add("--json", dest="as_json", action="store_true", help="print JSON, with every list in full")
    return parser


def _run(given: dict[str, Any]) -> None:
    """Calls the command's function, with each of its arguments by name."""
    from neurosynth_jax.cli.options import SoundOptions

    module, command, _ = (given.pop(name) for name in ("module", "command", "version"))
    shared = [SoundOptions.take(given)] if "values" in given else []
    getattr(importlib.import_module(f"neurosynth_jax.cli.{module}"), command)(*shared, **given)


def main(argv: Sequence[str] | None = None) -> None:
    if argv is None:  # The process is ours.
        collect_garbage_seldom()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Names come from files, in any script.
    with plain_messages():
        parser = build_parser()
        arguments, odd = parser.parse_known_args(argv)
        if odd:
            command = " ".join(filter(None, [parser.prog, arguments.command]))
            raise UserError(f"unrecognized arguments: {' '.join(odd)} (see {command} --help)")
        if arguments.version:
            from importlib.metadata import version

            print(version("neurosynth-jax"))
            return
        if arguments.command is None:
            parser.print_help()
            return
        if argv is None:
            share_accelerator(needed=arguments.command not in ("live", "serve", "export"))
        from neurosynth_jax.io.cache import keep_compilations

        keep_compilations()
        tune_xla()
        _run(vars(arguments))
