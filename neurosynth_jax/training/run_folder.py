"""The run folder: claiming it, and refusing to mix two runs in it."""

import contextlib
import copy
import dataclasses
import functools
import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import filelock
import jax
from flax import traverse_util
from ml_collections import ConfigDict

from neurosynth_jax.datasets.copies import find_copies
from neurosynth_jax.datasets.sounds import Sounds, load_sounds
from neurosynth_jax.errors import UserError, listed, warn
from neurosynth_jax.files import write_json
from neurosynth_jax.instrument import model_file
from neurosynth_jax.training import configs, hosts, migrations
from neurosynth_jax.training.checkpoints import saved_steps

FORMAT_VERSION = 2
STUDY = "study.log"
RECORD = "config.json"
OUTPUTS = (
    "audio", "checkpoints", "metrics.jsonl", model_file.FILE_NAME, "report.html", "results.json",
    "tensorboard",
)  # fmt: skip
ENTRIES = (RECORD, *OUTPUTS, "events", "pads")  # All that resuming may need.
_PACKAGES = ("neurosynth-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
# These leave the steps already taken as they were. The data is known by its content.
_MAY_CHANGE = {
    "data.credit", "data.download", "data.labels", "data.memory_mb", "data.notes",
    "data.source", "train.checkpoint_seconds", "train.log_every", "train.patience",
    "train.preview_every", "train.steps", "inverted", "judge.kind", "judge.weights", "unseen_notes",
}  # fmt: skip
_MOST_NAMES = 4096


class Data(Protocol):
    @property
    def names(self) -> list[str]: ...

    @property
    def fingerprint(self) -> str: ...


def resolve(config: ConfigDict, workdir: Path) -> ConfigDict:
    """The config to train with: a run keeps the values that its preset had when it began.

    What the user has set, then or now, is left for `claim` to compare. A new run gets its
    schedule stretched.
    """
    config = copy.deepcopy(config)
    configs.stretch_schedule(config)
    record = hosts.on_leader(lambda: read_record(workdir) if _holds_work(workdir) else None)
    stored, now = _flat(record["config"] if record else {}), _flat(json.loads(config.to_json()))
    if record and config.train.precision == "auto":
        configs.set_defaults(config, {"train.precision": stored["train.precision"]})
        now["train.precision"] = config.train.precision
    if not record or any(stored.get(key) != now.get(key) for key in ("preset", "variants")):
        return config
    chosen = configs.chosen_keys(config) | set(record["chosen"])
    kept = {key: x for key, x in stored.items() if now.get(key, x) != x and key not in chosen}
    stretched = configs.schedule_keys(config)
    if told := [f"{key}={x}" for key, x in kept.items() if key not in stretched]:
        warn(
            f"{workdir} goes on with the values that it began with ({listed(told, most=4)}): "
            "for those of the config file, choose another --workdir"
        )
    if "train.steps" not in configs.chosen_keys(config):
        kept["train.steps"] = max(stored["train.steps"], now["train.steps"])
    configs.set_defaults(config, kept)
    return config


def load_data(
    config: ConfigDict, workdir: Path, *, for_split: bool = True, **options: Any
) -> Sounds:
    """`load_sounds` on each host, as the run in `workdir` began. A split must know of copies."""
    record = hosts.on_leader(lambda: read_record(workdir) if _holds_work(workdir) else None)
    load = functools.partial(load_sounds, config.data, **options)
    source = config.data.source
    sounds = hosts.on_each(lambda: migrations.as_begun(record, source, load) if record else load())
    if not for_split:
        return sounds
    if record and record["data"]["fingerprint"] == sounds.fingerprint:  # Its split must stay.
        return dataclasses.replace(sounds, copies=dict(record["data"]["copies"]))
    copies = hosts.on_leader(lambda: [*find_copies(sounds.audio, sounds.sample_rate).items()])
    if copies:
        print(f"  {len(copies)} are copies of others, and stay on their side of the split")
    return dataclasses.replace(sounds, copies=dict(copies))


def model_step(folder: Path) -> int:
    """The step of the model file in `folder`, or 0."""
    with contextlib.suppress(OSError, UserError, LookupError):
        return int(model_file.read(folder / model_file.FILE_NAME).about["training"]["step"])
    return 0


def check_steps(folder: Path, steps: int) -> None:
    """Refuses to go back, which would lose a model or pass it off as a shorter run's."""
    if (reached := max([model_step(folder), *saved_steps(folder / "checkpoints")])) > steps:
        raise UserError(
            f"{folder} was trained to step {reached}, beyond the {steps} asked for: ask for at "
            "least as many, or choose another workdir"
        )


def _flat(config: Mapping[str, Any]) -> dict[str, Any]:
    return traverse_util.flatten_dict(config, sep=".")


@contextlib.contextmanager
def claim(
    workdir: Path,
    system: str,
    config: ConfigDict,
    sounds: Data,
    *,
    wait_seconds: float = 0,
    free: Sequence[str] = (),
    code: Mapping[str, str] | None = None,
    assume_same: bool = False,
) -> Iterator[None]:
    """Holds the folder for this process and this run, and records the run in config.json.

    The `free` sections of the config may differ from an earlier run's. `code` holds a digest of
    each thing that the config does not show, by its name in a message; `assume_same` lets those
    differ.
    """
    record = _record(system, config, sounds) | {"code": dict(code or {})}
    of_leader = hosts.on_leader(lambda: record)
    if hosts.highest(bool(_differences(of_leader, record)))[0]:
        raise UserError("the hosts differ in config or data: give all the same command and files")
    with contextlib.ExitStack() as held:

        def take() -> None:
            if workdir.exists() and not workdir.is_dir():
                raise UserError(f"{workdir} is a file: give --workdir a folder")
            workdir.mkdir(parents=True, exist_ok=True)
            try:
                held.enter_context(filelock.FileLock(workdir / ".lock", timeout=wait_seconds))
            except filelock.Timeout:
                raise UserError(
                    f"another process is training in {workdir}: choose another --workdir"
                ) from None
            check_same_run(workdir, system, config, sounds, free=free)
            if _holds_work(workdir) and (earlier := read_record(workdir)):
                record["data"] = earlier["data"]
                if not assume_same:
                    _check_same_code(workdir, earlier, record)
            write_json(workdir / RECORD, record)
            (workdir / "checkpoints").mkdir(exist_ok=True)

        hosts.on_leader(take)
        yield


def check_same_run(
    workdir: Path, system: str, config: ConfigDict, sounds: Data, *, free: Sequence[str] = ()
) -> None:
    """Refuses a folder that holds a user's own files, another run, or more steps of this one."""
    earlier = read_record(workdir)
    if earlier is None:
        if taken := [name for name in OUTPUTS if (workdir / name).exists()]:
            raise UserError(f"{workdir} holds {listed(taken)} but no run: choose another --workdir")
    elif _holds_work(workdir):
        bound = ConfigDict({name: x for name, x in config.items() if name not in free})
        if differences := _differences(earlier, _record(system, bound, sounds)):
            raise UserError(
                f"{workdir} holds another run ({listed(differences, most=4)}): choose another "
                "--workdir"
            )
        if "train" not in free:
            check_steps(workdir, config.train.steps)


def _check_same_code(workdir: Path, earlier: Mapping[str, Any], record: Mapping[str, Any]) -> None:
    if changed := [k for k, x in record["code"].items() if earlier["code"].get(k, x) != x]:
        before, now = earlier["versions"], record["versions"]
        upgrades = listed(f"{k} was {x}" for k, x in before.items() if now.get(k) != x)
        raise UserError(
            f"{workdir} holds another run ({' and '.join(changed)} changed): choose another "
            "workdir, or pass assume_same if it computes the same"
            + f" ({upgrades})"
            * bool(upgrades)
        )


def _record(system: str, config: ConfigDict, sounds: Data) -> dict[str, Any]:
    names = sounds.names
    return {
        "format_version": FORMAT_VERSION,
        "system": system,
        "config": json.loads(config.to_json()),
        "chosen": sorted(configs.chosen_keys(config)),
        "data": {
            "fingerprint": sounds.fingerprint,
            "count": len(names),
            "names": names[:_MOST_NAMES],
            "copies": [*getattr(sounds, "copies", {}).items()],
        },
        "versions": _versions(),
    }


def read_record(workdir: Path) -> dict[str, Any] | None:
    """The folder's config.json, if it has one."""
    path = workdir / RECORD
    if not path.exists():
        return None
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        newer = record["format_version"] > FORMAT_VERSION
        if not newer and not {"system", "config", "data"} <= record.keys():
            raise ValueError("entries are missing")
    except (ValueError, LookupError, TypeError):
        raise UserError(f"{path} is not a run's record: choose another --workdir") from None
    if newer:
        raise UserError(f"{workdir} was made by a newer release: upgrade neurosynth-jax")
    return migrations.upgrade_record(record, unsure=_MAY_CHANGE)


def _holds_work(workdir: Path) -> bool:
    saved = bool(saved_steps(workdir / "checkpoints"))
    return saved or (workdir / model_file.FILE_NAME).exists() or (workdir / STUDY).exists()


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    before, now = ({"system": record["system"]} | _flat(record["config"]) for record in (old, new))
    differences = [
        f"{key} was {before[key]} and is now {now[key]}"
        for key in now
        if key in before and key not in _MAY_CHANGE and before[key] != now[key]
    ]
    if not differences and old["data"]["fingerprint"] != new["data"]["fingerprint"]:
        had, has = set(old["data"]["names"]), set(new["data"]["names"])
        changes = (("no longer has", had - has), ("now has", has - had))
        differences = [f"the data {verb} {listed(sorted(n), most=3)}" for verb, n in changes if n]
        differences = differences or ["the data has the same names but other audio or values"]
    return differences


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "platform": jax.default_backend()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
