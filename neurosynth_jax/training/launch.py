"""The command line that every experiment shares."""

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from absl import app, flags, logging
from ml_collections import ConfigDict

from neurosynth_jax import compat
from neurosynth_jax.errors import UserError, plain_messages
from neurosynth_jax.io.cache import keep_compilations
from neurosynth_jax.io.process import collect_garbage_seldom, tune_xla
from neurosynth_jax.training import hosts
from neurosynth_jax.training.configs import PRESETS, config_name, describe, load_config

_OVERRIDE = "--config."


@dataclasses.dataclass(frozen=True)
class Request:
    """What the shared flags ask for."""

    spec: str  # FILE[:words]
    overrides: dict[str, str]
    chosen_workdir: str | None

    @functools.cached_property
    def config(self) -> ConfigDict:
        return load_config(self.spec, self.overrides)

    @property
    def name(self) -> str:
        """Such as `diverse-quick`."""
        return "-".join([config_name(self.spec), self.config.preset, *self.config.variants])

    def workdir(self, suffix: str = "") -> Path:
        return Path(self.chosen_workdir or f"runs/{self.name}{suffix}").expanduser()


def _outline(config: ConfigDict) -> set[str]:
    return {*config, *(f"model.{name}" for name in config.get("model", ()))}


def _check(request: Request, default_config: str, other_forms: Sequence[str]) -> None:
    """Mistakes that would otherwise show only after the data has loaded, if at all."""
    if request.spec in PRESETS:
        raise UserError(f"{request.spec} is a preset: use --config={default_config}:{request.spec}")
    config, forms = request.config, map(load_config, [default_config, *other_forms])
    # A copy of an earlier release's config lacks what came later.
    later = {*compat.LATER_KEYS, *compat.LATER_SECTIONS}
    if all(_outline(own) - _outline(config) - later for own in forms):
        raise UserError(f"{request.spec} is another experiment's config: use {default_config}")
    if request.workdir().is_file():
        raise UserError(f"{request.workdir()} is a file: give --workdir a folder")
    if config.data.source and request.workdir().resolve() == Path(config.data.source).resolve():
        raise UserError(f"{request.workdir()} holds the data: choose another --workdir")


def launch(
    main: Callable[[Request], object], *, default_config: str, other_forms: Sequence[str] = ()
) -> None:
    """Parses `--config`, `--config.KEY`, `--data`, `--workdir` and the experiment's own flags.

    A config must have the sections of `default_config`, or of one of the `other_forms`.
    """
    owner = sys.argv[0]  # So that --help lists these with the experiment's flags.
    spec = flags.DEFINE_string(
        "config",
        default_config,
        "FILE[:preset,variant]. Presets: test, quick, cpu, paper. "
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
    workdir = text("workdir", help="The run folder; runs/<config>-<preset> by default.")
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
        if "://" in (workdir.value or ""):
            raise UserError(
                f"--workdir={workdir.value} is no folder: mount the bucket, and give that"
            )
        if data.value == "":
            raise UserError("--data is empty: give a folder, or leave the flag out")
        if data.value:
            overrides["data.source"] = data.value
        if download.value:
            overrides["data.download"] = "true"
        request = Request(spec.value, overrides, workdir.value)
        _check(request, default_config, other_forms)
        if print_config.value:
            print(*describe(request.config), sep="\n")
            return
        tune_xla()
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
