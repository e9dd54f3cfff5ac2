"""Turns what earlier releases stored into today's form. No other file knows of those."""

import collections
import dataclasses
import re
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util

from neurosynth_jax.datasets import labels
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, warn

_RENAMED_SECTIONS = {
    "endpoints_too": "endpoint_baseline",
    "growth": "gan_training",
    "locked": "with_oscillator",
    "practice": "gru_training",
}
# By a key that only its config has: a system, and the keys that came later. With these values it
# does as it did before.
_LATER: dict[str, dict[str, Any]] = {
    "model.architecture": {
        "system": "pcinr", "loss.reconstruction": "pcinr_error", "loss.excess_weight": 0.0,
        "loss.excess_points": 128, "unseen_notes": 4,
    },
    "model.numbers_per_second": {
        "system": "framed", "loss.reconstruction": "framed_distance",
        "model.network": "framed_siren",
    },
    "model.tracker": {
        "system": "tone_transfer", "loss.reconstruction": "ddsp_distance",
        "model.decoder": "dilated_stack", "model.envelope_bands": 0, "model.resonances": 2,
        "objective.band_weight": 0.0, "objective.loudness_jitter_db": 0.0,
        "objective.pitch_jitter": 0.0, "objective.restore_dynamics": False,
        "objective.smoothness": 0.0, "optimizer.decay_steps": 0, "optimizer.filter_rate": 0.0,
    },
    "model.partials": {
        "system": "harmonic", "loss.reconstruction": "level_error",
        "model.network": "harmonic_siren", "model.equalizer_bands": 0,
        "model.modulation_terms": 0, "model.noise_bands": 65, "optimizer.name": "adamw",
    },
    "model.attributes": {
        "system": "fader_rave", "loss.reconstruction": "rave_distance",
        "discriminators.audio": "multi_scale_discriminator",
        "discriminators.latent": "latent_discriminator", "model.decoder": "rave_decoder",
        "loss.swap_kept": 0.1, "loss.swap_shape": 0.3,
        "model.band_levels": False, "model.causal_encoder": False, "model.coupled": False,
        "split.by_recording": False,
    },
    "model.griffin_lim": {
        "system": "icgan", "loss.reconstruction": "image_distance",
        "model.generator": "icgan_generator", "examples.mix": 0.0, "loss.colour_weight": 0.0,
        "loss.latent_weight": 0.0, "model.spread": 0.0, "split.by_recording": False,
    },
    "mesh.size": {
        "system": "sound_model", "model.network": "sample_gru", "model.weight_bits": 32,
        "gan.generator": "progressive_generator", "gan.critic": "progressive_critic",
        "gan.event_critic": "temporal", "gan.event_width": 0, "gan_training.anchor_blends": 0.0,
        "gan_training.event_steps": 1, "split.by_recording": False,
        "without_oscillator.aligned": False,
    },
}  # fmt: skip
_LATER_IN_ALL = {"data.labels": "", "optimizer.name": "adam"}
# An array's name today, and one that it may have had in version 1. The first that exists counts.
_FORMER_NAMES = (
    (r"(.*)", r"\1"),
    (r"params-(.*)", r"weights-\1"),
    (r"params-(.*)", r"\1"),
    (r"validation-(.*)", r"review-\1"),
    (r"(params|optimizer)-(encoder|generator|latent)(-.*)", r"\1-played\3"),
    (r"optimizer-(\w+)-(\d-[mn]u)(.*)", r"optimizer-1-inner_states-\1-inner_state-\2-\1\3"),
    (r"optimizer-(\w+)-(\d-count)", r"optimizer-1-inner_states-\1-inner_state-\2"),
    (r"optimizer-(network)-(\d-[mn]u)(.*)", r"optimizer-inner_states-\1-inner_state-\2-\1\3"),
    (r"optimizer-network-(\d-count)", r"optimizer-inner_states-network-inner_state-\1"),
    (r"optimizer-(own|shared)-(\d-[mn]u)", r"optimizer-inner_states-table-inner_state-\2-\1"),
    (r"optimizer-(own|shared)-(\d-count)", r"optimizer-inner_states-table-inner_state-\2"),
    (r"optimizer-(\w+)-([\d-]+[mn]u)(.*)", r"optimizer-\2-\1\3"),
    (r"(params|optimizer|average)-[a-z]+(.*)", r"\1\2"),
)  # fmt: skip


def later_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """What a flat config lacks if it was stored by an earlier release, or copied from one."""
    if "system" in config:
        return {}
    return next((_LATER_IN_ALL | later for key, later in _LATER.items() if key in config), {})


def upgrade_record(record: dict[str, Any], *, unsure: Collection[str]) -> dict[str, Any]:
    """A run's config.json. The first records do not say who set what: `unsure` then counts."""
    if record["format_version"] > 1:
        return record
    sections = {_RENAMED_SECTIONS.get(name, name): x for name, x in record["config"].items()}
    config = traverse_util.flatten_dict(sections, sep=".")
    config = {"init": "", "train.ema": 0.0} | later_keys(config) | config
    is_rounded = config.pop("optimizer.bfloat16_gradients", False)
    config["train.precision"] = "bfloat16" if is_rounded else "float32"
    reader = record["data"].get("began_with_reader", 1)
    return {"chosen": sorted(unsure), "code": {}} | record | {
        "config": traverse_util.unflatten_dict(config, sep="."),
        "data": {"copies": []} | record["data"] | {"began_with_reader": reader},
    }  # fmt: skip


def as_begun(record: Mapping[str, Any], source: str, load: Callable[..., Sounds]) -> Sounds:
    """The sounds of a run, which an earlier reader may have read differently.

    The first misread some files, and took labels as they were spelled. Both it and the second
    refused some sounds that are read today.
    """
    data, sounds = record["data"], load()
    reader = data.get("began_with_reader")
    may_differ = reader == 1 or (reader == 2 and source.lower().endswith((".sf2", ".sf3")))
    is_listed = data["count"] == len(data["names"])
    if sounds.fingerprint == data["fingerprint"] or not (may_differ and is_listed):
        return sounds
    try:
        then = load(names=data["names"], say=lambda _: None)
    except UserError:
        return sounds
    if then.names != data["names"]:
        return sounds
    if reader == 1 and (folder := Path(source).expanduser()).is_dir() and source:
        files = [Path(clip.origin) for clip in then.clips]
        spelled = labels.own_labels(folder, files)
        clips = [dataclasses.replace(x, label=spelled.get(Path(x.origin))) for x in then.clips]
        then = dataclasses.replace(then, clips=clips) if spelled else then
    warn("the data now reads differently, and the run goes on with the sounds that it began with")
    return dataclasses.replace(then, fingerprint=data["fingerprint"])


def mend_checkpoint_folder(folder: Path) -> None:
    """Under a name with brackets, Orbax left out the manifest that merges the hosts' databases."""
    item = folder / "default"
    if not (item / "manifest.ocdbt").exists() and (own := next(item.glob("ocdbt.process_*"), None)):
        shutil.copytree(own, item, dirs_exist_ok=True)


def upgrade_checkpoint(
    stored: Mapping[str, Any], wanted: Mapping[str, np.ndarray], step: int
) -> dict[str, np.ndarray]:
    """A version 1 checkpoint's arrays under the `wanted` names.

    Each system had a state of its own, and the GANs packed each network into one vector.
    """
    stored, arrays = {"step": np.int32(step), **stored}, {}
    used: collections.Counter[str] = collections.Counter()
    for name, like in wanted.items():
        former = next((x for x in _former_names(name) if x in stored), name)
        arrays[name] = array = np.asarray(stored[former])
        if array.ndim == 1 and array.shape != like.shape:
            arrays[name] = array[used[former] :][: like.size].reshape(like.shape)
            used[former] += like.size
    if odd := [name for name, count in used.items() if count != len(stored[name])]:
        raise ValueError(f"{odd[0]} has another size")
    return arrays


def _former_names(name: str) -> Iterator[str]:
    """The names that an array may have had, and then those of a vector that may have held it."""
    names = [re.sub(*rule, name, count=1) for rule in _FORMER_NAMES if re.fullmatch(rule[0], name)]
    yield from names
    for former in names:
        while former := former.rpartition("-")[0]:
            yield former
