"""The command line that every experiment shares."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from absl import app, flags, logging
from ml_collections import ConfigDict

from neurosynth_jax.errors import UserError, plain_messages
from neurosynth_jax.io.cache import keep_compilations
from neurosynth_jax.io.process import collect_garbage_seldom, keep_freed_memory, tune_xla
from neurosynth_jax.io.remote import is_remote
from neurosynth_jax.training import hosts
from neurosynth_jax.training.configs import PRESETS, config_name, describe, load_config
from neurosynth_jax.training.train import train

_OVERRIDE = "--config."


@dataclasses.dataclass(frozen=True)
class Request:
    """What the shared flags ask for."""

    spec: str  # FILE[:words]
    overrides: dict[str, str]
    chosen_workdir: str | None
    init: str | None = None
    assume_same: bool = False

    @functools.cached_property
    def config(self) -> ConfigDict:
        return load_config(self.spec, self.overrides)

    @property
    def name(self) -> str:
        """Such as `diverse-quick`."""
        source = ["from", Path(self.init).stem] if self.init else []
        config = self.config
        return "-".join([config_name(self.spec), config.preset, *config.variants, *source])

    def workdir(self, suffix: str = "") -> str:
        return self.chosen_workdir or f"runs/{self.name}{suffix}"

    def folder(self, suffix: str) -> Path:
        """For a study of several runs."""
        if self.init or is_remote(self.workdir()):
            raise UserError("a study takes neither --init nor a bucket: give --workdir a folder")
        return Path(self.workdir(suffix)).expanduser()


def _train(request: Request) -> None:
    train(request.config, request.workdir(), init=request.init, assume_same=request.assume_same)


def _check(request: Request, default_config: str, systems: Sequence[str]) -> None:
    """Mistakes that would otherwise show only after the data has loaded, if at all."""
    if request.spec in PRESETS:
        raise UserError(f"{request.spec} is a preset: use --config={default_config}:{request.spec}")
    config, folder = request.config, Path(request.workdir()).expanduser()
    if systems and config.system not in systems:
        raise UserError(f"{request.spec} is another experiment's config: use {default_config}")
    if folder.is_file():
        raise UserError(f"{folder} is a file: give --workdir a folder")
    if config.data.source and folder.resolve() == Path(config.data.source).resolve():
        raise UserError(f"{folder} holds the data: choose another --workdir")


def launch(*systems: str, default_config: str, main: Callable[[Request], object] = _train) -> None:
    """Parses `--config`, `--config.KEY`, `--data`, `--workdir` and the experiment's own flags.

    The config must be for one of the `systems`, if any are named.
    """
    owner = sys.argv[0]  # So that --help lists these with the experiment's flags.
    spec = flags.DEFINE_string(
        "config",
        default_config,
        "FILE[:preset,variant]. Presets: test, quick, cpu, accelerator, paper. "
        "Change any value with --config.KEY=VALUE.",
        module_name=owner,
    )
    text = functools.partial(flags.DEFINE_string, default=None, module_name=owner)
    number = functools.partial(flags.DEFINE_integer, default=None, module_name=owner)
    data = text("data", help="A folder, a file, a SoundFont, an NSynth release or a TFDS set.")
    download = flags.DEFINE_bool(
        "download", False, "Fetch NSynth without asking.", module_name=owner
    )
    coordinator = text("coordinator", help="For several hosts: the first one's ADDRESS:PORT.")
    process_count = number("process_count", help="For several hosts: how many.")
    process_index = number("process_index", help="For several hosts: which this is, from 0.")
    workdir = text("workdir", help="The run folder or bucket; runs/<config>-<preset> by default.")
    init = text("init", help="A model to fine-tune: a shipped name, a run folder or a file.")
    assume_same = flags.DEFINE_bool(
        "assume_same", False, "Resume although your own code has changed.", module_name=owner
    )
    print_config = flags.DEFINE_bool(
        "print_config", False, "Print the resolved config, and train nothing.", module_name=owner
    )
    overrides: dict[str, str] = {}

    def parse(argv: list[str]) -> list[str]:
        # Not ml_collections' flags: those must follow --config, and fail with a traceback.
        arguments, rest = iter(argv), []
        for argument in arguments:
            if argument.startswith(_OVERRIDE):
                key, equals, value = argument.removeprefix(_OVERRIDE).partition("=")
                overrides[key] = value if equals else next(arguments, "")
            else:
                rest.append(argument)
        try:
            rest = flags.FLAGS(rest)
        except flags.Error as error:
            raise UserError(f"{error} (--help lists the flags)") from None
        except SystemExit:  # absl has printed the help, and would report that as a failure.
            raise SystemExit(0) from None
        if rest[1:]:
            raise UserError(f"unexpected argument {rest[1]!r}: give data as --data={rest[1]}")
        return rest

    def run(_: list[str]) -> None:
        if not flags.FLAGS["verbosity"].present:
            logging.set_verbosity(logging.ERROR)  # Orbax narrates every save.
        if data.value == "":
            raise UserError("--data is empty: give a folder, or leave the flag out")
        if data.value:
            overrides["data.source"] = data.value
        if download.value:
            overrides["data.download"] = "true"
        request = Request(spec.value, overrides, workdir.value, init.value, assume_same.value)
        _check(request, default_config, systems)
        if print_config.value:
            print(*describe(request.config), sep="\n")
            return
        tune_xla()
        keep_freed_memory(large=request.config.preset == "paper")
        collect_garbage_seldom()
        hosts.connect(coordinator.value, process_count.value, process_index.value)
        # JAX has only the first host write compilations. Where that one alone then finds a step in
        # the cache, the others wait for it in vain, as when GPUs share the tuning of kernels.
        if not jax.distributed.is_initialized():
            keep_compilations()
        main(request)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(line_buffering=True, errors="replace")
    with plain_messages():
        app.run(run, flags_parser=parse)
