import io
import json
import socket
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.harness import TENSORFLOW, peer_python
from neurosynth_jax import UserError, train
from neurosynth_jax.datasets.nsynth import release as releases
from neurosynth_jax.datasets.nsynth import sources
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.training.configs import load_config
from tests.helpers import (
    data_config,
    python,
    tone,
    tone_config,
    trainer_of,
    write,
)
from tests.server import serving

extra = pytest.mark.extra
NAMES = [
    f"{family}_acoustic_000-{pitch:03}-100"
    for family in ("guitar", "keyboard")
    for pitch in (60, 61, 62)
]
NOTES = {
    name: np.round(2**15 * tone(200 + 50 * i, seconds=4)) / 2**15 for i, name in enumerate(NAMES)
}


@pytest.fixture(autouse=True)
def no_other_host(monkeypatch):
    asked, resolve = [], socket.getaddrinfo

    def only_loopback(host, *arguments, **options):
        if host != "127.0.0.1":
            asked.append(host)
            raise socket.gaierror(host)
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    yield
    assert not asked


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release") / "nsynth-train"
    for name, audio in NOTES.items():
        write(folder / "audio" / f"{name}.wav", np.int16(2**15 * audio))
    (folder / "examples.json").write_text(json.dumps({name: {"note_str": name} for name in NOTES}))
    return folder


def archived(folder, *more):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as archive:
        archive.add(folder, folder.name)
        for member, content in more:
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def load(source, **changes):
    config, said = data_config(), []
    config.update(source=str(source), seconds=4.0, **changes)
    sounds = load_sounds(config, say=said.append)
    return dict(
        zip(sounds.names, sounds.audio.take(range(len(sounds.clips))), strict=True)
    ), "\n".join(said)


def test_a_release_folder_reads_without_the_extra(release, monkeypatch):
    monkeypatch.setattr(sources, "has_nsynth_extra", lambda: False)
    np.testing.assert_equal(load(release.parent)[0], NOTES)


def test_an_archive_is_prepared_once_without_the_extra(release, cache, monkeypatch):
    monkeypatch.setattr(sources, "has_nsynth_extra", lambda: False)
    with serving({"nsynth-train.jsonwav.tar.gz": archived(release)}) as (url, _):
        monkeypatch.setenv("NEUROSYNTH_NSYNTH_URL", url)
        np.testing.assert_equal(load("nsynth", download=True)[0], NOTES)
    archive = (cache / "downloads/nsynth-train.jsonwav.tar.gz").rename(cache / "mine.tar.gz")
    np.testing.assert_equal([load(source)[0] for source in ("nsynth", archive)], [NOTES] * 2)


def test_a_set_in_version_1_of_the_plain_format_still_opens(cache):
    """Spelled out, because one note is 128 kB. Never change what this writes."""
    (folder := cache / "prepared").mkdir(parents=True, exist_ok=True)
    (folder / "nsynth-train.plain-1.pcm").write_bytes(b"\x00\x40\x00\xe0" * 32_000)
    (folder / "nsynth-train.plain-1.json").write_text(
        '{"names": ["guitar_acoustic_000-060-100"], "skipped": []}'
    )
    expected = {"guitar_acoustic_000-060-100": np.tile([0.5, -0.25], 32_000)}
    np.testing.assert_equal(load("nsynth")[0], expected)


@extra
def test_a_release_folder_is_prepared_once_as_a_tfds_set(release, cache, monkeypatch):
    import tensorflow_datasets as tfds

    from neurosynth_jax.datasets.nsynth import builder

    monkeypatch.setattr(builder, "_NOTES_PER_SHARD", 4)
    np.testing.assert_equal(load(release.parent)[0], NOTES)
    monkeypatch.setattr(releases, "read_notes", lambda *_: pytest.fail("prepared twice"))
    assert sorted(load(release, families=("guitar",), min_pitch=61)[0]) == NAMES[1:3]

    (info,) = cache.rglob("dataset_info.json")
    assert len(list(info.parent.glob("*array_record*"))) == 2
    np.testing.assert_equal(load(info.parent)[0], NOTES)
    example = tfds.builder_from_directory(info.parent).as_data_source(split=builder.SPLIT)[4]
    assert (example["id"], example["pitch"]) == (NAMES[4].encode(), 61)
    np.testing.assert_array_equal(example["audio"] / 2**15, NOTES[NAMES[4]])
    assert "tensorflow" not in sys.modules


@extra
def test_the_real_release_layout_reads_as_a_folder_and_as_an_archive(recordings, tmp_path):
    folder = recordings / "nsynth-release-layout/nsynth-test"
    expected = {p.stem: soundfile.read(p, dtype="float32")[0] for p in (folder / "audio").iterdir()}
    (tmp_path / "a.tar.gz").write_bytes(archived(folder))
    assert len(expected) == 8
    for source in (folder.parent, tmp_path / "a.tar.gz"):
        np.testing.assert_equal(load(source)[0], expected)


@extra
def test_a_member_that_points_outside_is_never_written(release, tmp_path, cache):
    wave = (release / "audio" / f"{NAMES[0]}.wav").read_bytes()
    link = tarfile.TarInfo("nsynth-train/audio/bass_acoustic_003-060-100.wav")
    link.type, link.linkname = tarfile.SYMTYPE, str(release / "audio" / f"{NAMES[0]}.wav")
    outside = ["../bass_acoustic_001-060-100.wav", f"{tmp_path}/bass_acoustic_002-060-100.wav"]
    members = [(link, b""), *((tarfile.TarInfo(name), wave) for name in outside)]
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.tar.gz").write_bytes(archived(release, *members))
    found, said = load(tmp_path / "in/a.tar.gz")
    np.testing.assert_equal(found, NOTES)
    assert said.count("points outside") == 2 and "a link" in said
    assert not [*tmp_path.rglob("*.wav"), *cache.rglob("*.wav"), *Path.cwd().parent.glob("bass_*")]


@given(share=st.floats(0, 0.999))
def test_a_cut_archive_is_refused(release, tmp_path, share):
    data = archived(release)
    (tmp_path / "a.tar.gz").write_bytes(data[: int(share * len(data))])
    with pytest.raises(UserError, match="damaged"):
        list(releases.read_notes(tmp_path / "a.tar.gz", print))


@extra
def test_paper_asks_first_then_downloads_through_a_dropped_connection_once(
    release, cache, monkeypatch
):
    files = {"nsynth-train.jsonwav.tar.gz": archived(release)}
    with serving(files, drops=1) as (url, requests):
        monkeypatch.setenv("NEUROSYNTH_NSYNTH_URL", url)
        status, _, err = python("-m", "experiments.pcinr", "--config=diverse:paper", cwd=cache)
        assert (status, requests) == (2, []) and "24 GB" in err and "--download" in err

        monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
        monkeypatch.setattr("builtins.input", lambda prompt: "n")
        with pytest.raises(UserError, match="--download"):
            load("nsynth")
        said = []
        sounds = load_sounds(
            load_config("keyboard:paper", {"data.download": True}).data, say=said.append
        )
        assert sorted(sounds.names) == NAMES[3:] and "fewer than the 1024" in "".join(said)
        (cache / "downloads/nsynth-train.jsonwav.tar.gz").unlink()
        np.testing.assert_equal(load("nsynth")[0], NOTES)
    assert requests[0] is None and len(requests) == 2


@extra
@pytest.mark.slow
def test_a_set_with_tfds_s_official_features_reads_back_from_disk_and_from_a_bucket(tmp_path):
    import fsspec

    np.savez(tmp_path / "notes.npz", **NOTES)
    interpreter = peer_python("tensorflow", TENSORFLOW)
    script = Path(__file__).parents[1] / "write_official_set.py"
    subprocess.run([interpreter, script, tmp_path / "notes.npz", tmp_path / "tfds"], check=True)
    fsspec.filesystem("memory").put(str(tmp_path / "tfds"), "/bucket/tfds", recursive=True)
    for source in (
        tmp_path / "tfds",
        tmp_path / "tfds/nsynth/full/2.3.3",
        "memory://bucket/tfds/nsynth",
    ):
        np.testing.assert_equal(load(source)[0], {name: NOTES[name] for name in NAMES[1:]})
    assert list(load(tmp_path / "tfds", split="test")[0]) == NAMES[:1]
    with pytest.raises(UserError, match="test, train"):
        load(tmp_path / "tfds", split="valid")
    (shard,) = tmp_path.rglob("nsynth-train.tfrecord*")
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(UserError, match="damaged"):
        load(tmp_path / "tfds")


def test_streamed_training_equals_training_from_memory(run, tones, tmp_path, capsys):
    train(tone_config(tones, data__memory_mb=0, train__steps=300), tmp_path)
    train(tone_config(tones, data__memory_mb=0), tmp_path)
    assert "so it streams" in capsys.readouterr().out
    assert (tmp_path / "results.json").read_bytes() == (run / "results.json").read_bytes()


def test_a_host_reads_only_its_share_of_a_stream(tones, monkeypatch):
    system = trainer_of(tone_config(tones, data__memory_mb=0)).system
    whole, rows, crop = system.stages()[0].batch(7, slice(None)), [], system.sounds.audio.crop
    monkeypatch.setattr(system.sounds.audio, "crop", lambda *at: rows.append(at[0]) or crop(*at))
    np.testing.assert_array_equal(
        system.stages()[0].batch(7, slice(3, 4))["audio"], whole["audio"][3:]
    )
    assert rows == [whole["rows"][3]]
