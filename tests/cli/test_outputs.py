"""What the commands may replace, and what they leave when writing fails."""

import dataclasses
import io
import json
import resource
import tempfile

import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.cli import publish
from neurosynth_jax.export import bundle, sfz
from neurosynth_jax.web import site
from tests.helpers import note_off, note_on, tone, write, write_midi


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A folder with inputs. Exports in it are quick, as they render and convert nothing."""

    def build_site(instruments, presets):
        files = {f"models/{name}.onnx": b"graph" for name in instruments} | {"index.html": b"page"}
        index = {"instruments": list(instruments), "files": list(files)}
        return files | {site.INDEX: json.dumps(index).encode()}

    def export(instrument, name, presets):
        files = {f"{name}.onnx": b"graph", f"{name}.encoder.onnx": b"encoder"}
        return files | {f"{name}.json": b'{"graph": 0, "state": 0}'}

    monkeypatch.setattr(site, "build_site", build_site)
    monkeypatch.setattr(bundle, "export", export)
    monkeypatch.setattr(
        ns.Instrument,
        "render",
        lambda self, *_, **__: tone(440, seconds=0.1, rate=self.sample_rate),
    )
    monkeypatch.setattr(sfz.gestures, "improvise", lambda *_, **__: {})
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "lib/new/kick.wav", tone(220, seconds=0.1))
    write_midi(tmp_path, [note_on(0, 66), note_off(0.1, 66)]).rename("a.mid")
    return tmp_path


@pytest.mark.parametrize(
    ("command", "derived"),
    [
        ("resynth RUN lib/new lib", "lib/kick.wav"),
        ("resynth sounds lib/new lib --repair", "lib/kick.wav"),
        ("resynth RUN lib/new/kick.wav take.wav --takes 2", "take_2.wav"),
        ("render violin take.wav --seconds 0.1 --takes 2", "take_1.wav"),
        ("morph RUN low high take.wav --takes 2", "take_2.wav"),
        ("play violin a.mid take.wav --takes 2", "take_2.wav"),
        ("export footsteps --sfz lib", "lib/footsteps/036_1.flac"),
        ("export footsteps --sfz lib", "lib/footsteps.sfz"),
        ("export violin --onnx lib", "lib/violin.onnx"),
        ("export violin --web lib", "lib/index.html"),
    ],
)
def test_a_name_that_we_chose_replaces_only_what_we_wrote(neurosynth, run, here, command, derived):
    words, path = [run if word == "RUN" else word for word in command.split()], here / derived
    assert [neurosynth(*words)[0] for _ in "12"] == [0, 0]
    path.write_bytes(edited := path.read_bytes() + b"\n")
    before = {x: x.stat().st_mtime_ns for x in here.rglob("*")}
    status, _, err = neurosynth(*words)
    assert status == 2 and path.name in err and "--overwrite" in err
    assert {x: x.stat().st_mtime_ns for x in here.rglob("*")} == before
    assert neurosynth(*words, "--overwrite")[0] == 0 and path.read_bytes() != edited
    assert neurosynth(*words)[0] == 0


def test_a_typed_name_is_replaced_but_never_an_input(neurosynth, run, here):
    mine = write(here / "take_1.wav", tone(330, seconds=0.1))
    assert "of its own" in neurosynth("render", run, "take.wav", "--takes=1")[2]
    err = neurosynth("resynth", run, mine, "take.wav", "--takes=1", "--overwrite")[2]
    assert "also an input" in err
    assert neurosynth("render", run, mine)[0] == 0


def test_our_files_stay_ours_in_a_folder_that_has_moved(neurosynth, run, here):
    assert neurosynth("resynth", run, "lib", "out")[0] == 0
    (here / "out").rename("moved")
    assert neurosynth("resynth", run, "lib/new", "moved/new")[0] == 0


def test_an_export_removes_what_it_no_longer_has_unless_that_was_edited(neurosynth, here):
    assert neurosynth("export", "violin", "flute", "winds", "--web", "site")[0] == 0
    (here / "site/models/flute.onnx").write_text("Mine")
    assert neurosynth("export", "violin", "--web", "site")[0] == 0
    assert {path.stem for path in here.glob("site/models/*")} == {"violin", "flute"}


def test_an_export_is_renewed_in_a_copy_without_hidden_files(neurosynth, here):
    assert neurosynth("export", "violin", "flute", "--web", "site")[0] == 0
    (here / "site/.neurosynth-written").unlink()
    assert neurosynth("export", "violin", "--web", "site")[0] == 0
    assert [path.stem for path in here.glob("site/models/*")] == ["violin"]


def test_two_models_never_share_a_file(here):
    violin = ns.load("violin")
    with pytest.raises(ns.UserError, match=r"a\.encoder\.onnx"):
        ns.export_onnx({"a": violin, "a.encoder": violin}, "out")


def test_names_in_any_script_keep_their_own_libraries_and_labels(neurosynth, here):
    steps, names = ns.load("footsteps"), ("雪", "砂", "a+b", "a=b")
    classes = (*names[:2], *steps.settings.classes[2:])
    for name in names:
        settings = dataclasses.replace(steps.settings, classes=classes)
        dataclasses.replace(steps, settings=settings).save(f"{name}.safetensors")
        assert neurosynth("export", f"{name}.safetensors", "--sfz", "kits", "--takes=1")[0] == 0
    assert len(list(here.glob("kits/*/*.flac"))) == len(names) * len(classes)
    assert "label_key36=雪 label_key37=砂 " in (here / "kits/雪.sfz").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:this PCINR cannot")
def test_a_preset_s_name_does_not_publish_its_folders(run, tmp_path):
    like = [write(tmp_path / folder / "note.wav", tone(220, seconds=0.1)) for folder in "ab"]
    assert list(publish._presets({"mine": ns.load(run)}, like)["mine"]) == ["note", "note-2"]


@pytest.mark.parametrize("suffix", [".wav", ".aiff", ".flac", ".ogg", ".opus", ".mp3"])
@pytest.mark.parametrize("share", [0.5, 0.9999])
def test_a_disk_that_fills_gives_an_error_and_no_file(tmp_path, monkeypatch, suffix, share):
    noise, path = np.random.default_rng(0).uniform(-0.5, 0.5, 16_000), tmp_path / f"a{suffix}"
    ns.write_audio(path, noise, sample_rate=16_000)
    room = int(share * path.stat().st_size)
    path.unlink()
    # The samples that wait on disk would meet the limit before the file does.
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: io.BytesIO())
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=path.name):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
            ns.write_audio(path, noise, sample_rate=16_000)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("source", "subtype", "out", "wanted"),
    [
        *(
            ("in.wav", subtype, "out.wav", subtype)
            for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")
        ),
        ("in.flac", "PCM_16", "out.flac", "PCM_16"),
        ("in.aiff", "FLOAT", "out.aiff", "FLOAT"),
        ("in.flac", "PCM_S8", "out.wav", "PCM_24"),
    ],
)
def test_a_repair_keeps_the_type_and_every_bit_of_undamaged_samples(
    neurosynth, tmp_path, source, subtype, out, wanted
):
    highest = 3 if subtype in ("FLOAT", "DOUBLE") else 0.9
    audio = np.random.default_rng(0).uniform(-highest, highest, (40, 2))
    source = write(tmp_path / source, audio, subtype=subtype)
    assert neurosynth("resynth", "sounds", source, tmp_path / out, "--repair")[0] == 0
    assert soundfile.info(tmp_path / out).subtype == wanted
    np.testing.assert_array_equal(soundfile.read(tmp_path / out)[0], soundfile.read(source)[0])
