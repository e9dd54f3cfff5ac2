import collections

import librosa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax import AudioWarning, UserError
from neurosynth_jax.datasets import soundfont
from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.datasets.selection import balanced_order
from neurosynth_jax.datasets.sounds import load_sounds, open_source
from neurosynth_jax.datasets.source import Clip, parse_note_name
from neurosynth_jax.training.configs import load_config
from tests.helpers import data_config, tone, write


def load(source="", **changes):
    config, said = data_config(), []
    config.update(source=str(source), **changes)
    return load_sounds(config, say=said.append), "\n".join(said)


def labels(folder):
    return {clip.name: clip.label for clip in open_source(str(folder)).clips}


def test_a_messy_folder_is_used_or_skipped_by_name(tmp_path):
    write(tmp_path / "blip.wav", tone(440, seconds=0.01))
    write(tmp_path / "deep/er/second.AIFF", tone(440, rate=22_050), 22_050)
    write(tmp_path / "long.mp3", tone(440, seconds=5, rate=44_100), 44_100)
    write(tmp_path / "zeros.flac", np.zeros(999))
    for ignored in (".hidden/a.wav", "__MACOSX/a.wav", "._a.wav", "run/audio/a.wav"):
        write(tmp_path / ignored, tone(440), format="WAV")
    (tmp_path / "run/checkpoints").mkdir()
    (tmp_path / "run/config.json").touch()
    (tmp_path / "empty.wav").touch()
    (tmp_path / "notes.txt").write_text("hello")
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    sounds, said = load(tmp_path)
    assert sorted(sounds.names) == ["blip", "long", "second"]
    assert sounds.audio.take(range(3)).shape == (3, 16_000)
    blip = sounds.audio.take([sounds.names.index("blip")])[0]
    assert blip[:160].any() and not blip[160:].any()
    for line in ("empty.wav: the file is empty", "notes.txt: not an audio", "zeros.flac: silent"):
        assert line in said
    assert "1 shorter than 1 s" in said and "1 longer than 1 s" in said and "all 3" in said


def test_nothing_usable_is_an_error(tmp_path):
    (tmp_path / "a.wav").touch()
    with pytest.raises(UserError, match="no usable sound"):
        load(tmp_path)
    with pytest.raises(UserError, match="does not exist"):
        load(tmp_path / "typo")


def test_files_of_one_stem_all_keep_a_name(tmp_path):
    for name in ("a/hit.wav", "b/hit.wav", "b/hit.flac", "b/other.wav"):
        write(tmp_path / name, tone(440, seconds=0.1))
    assert labels(tmp_path) == {"a-hit": "a", "b-hit": "b", "b-hit-2": "b", "other": "b"}


def test_labels_csv_overrules_subfolders(tmp_path):
    for name in ("x/a.wav", "x/b.wav", "x/c.wav", "d.wav"):
        write(tmp_path / name, tone(440, seconds=0.1))
    table = "Steps\r\nFile;Label\r\nx\\a.wav;Schnee, naß\r\nb;mud\r\n;\r\ngone.wav;mud\r\n"
    (tmp_path / "labels.csv").write_text(table, encoding="utf-16", newline="")
    with pytest.warns(match="without a row"), pytest.warns(AudioWarning, match="gone"):
        assert labels(tmp_path) == {"a": "Schnee, naß", "b": "mud", "c": "x", "d": None}
    (tmp_path / "labels.csv").write_text("file,label\nd,mud\nd.wav,snow")
    with pytest.raises(UserError, match=r"line 3.*another label"):
        labels(tmp_path)
    (tmp_path / "labels.csv").write_text("file,label\nd,\0\0\na,")
    with pytest.warns(AudioWarning, match="gives no file a label"):
        assert labels(tmp_path)["d"] is None


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("labels.csv", "filename,fold,target,category\n1.wav,1,0,dog\n2.ogg,1,7,rain"),
        ("labels.csv", "slice_file_name,fold,classID,class\n1.wav,1,3,dog\n2.wav,1,0,rain"),
        ("labels.csv", "fname,labels,mids\n1,dog,/m/a\n2,rain,/m/b"),
        ("metadata.csv", "file_name,label\nfold1/1.wav,dog\nfold1/2.wav,rain"),
        ("fold1/metadata.csv", "file_name,label\n1.wav,dog\n2.wav,rain"),
        ("../meta.csv", "path,label\naudio/fold1/1.wav,dog\naudio/fold1/2.wav,rain"),
    ],
)
@pytest.mark.filterwarnings("error::neurosynth_jax.AudioWarning")
def test_labels_as_public_data_sets_write_them(tmp_path, name, text):
    for number in (1, 2):
        write(tmp_path / f"audio/fold1/{number}.wav", tone(200))
    (tmp_path / "audio" / name).write_text(text)
    config, said = data_config(), []
    config.source, config.labels = (
        str(tmp_path / "audio"),
        str(tmp_path / "meta.csv") * (".." in name),
    )
    clips = load_sounds(config, say=said.append).clips
    assert {clip.name: clip.label for clip in clips} == {"1": "dog", "2": "rain"}
    assert "skipped" not in " ".join(said)


def test_labels_that_differ_in_case_are_one_and_captions_are_none(tmp_path):
    for name in ("bark/1", "bark/2", "BARK/3"):
        write(tmp_path / f"{name}.wav", tone(200))
    (tmp_path / "metadata.csv").write_text("file_name,text\nbark/1.wav,A dog.")
    with pytest.warns(AudioWarning, match="left aside"), pytest.warns(AudioWarning, match="= BARK"):
        assert set(labels(tmp_path).values()) == {"bark"}
    (tmp_path / "labels.csv").write_text('fname,labels\n1,"Bark,Dog"\n2,Bark\n3,bark ')
    with pytest.warns(AudioWarning, match="the first is used"), pytest.warns(match="one class"):
        assert len(set(labels(tmp_path).values())) == 1


def test_filters_apply_only_to_notes_that_carry_the_labels(tmp_path):
    wanted = ["guitar_acoustic_001-060-100", "voice memo"]
    for name in (*wanted, "guitar_acoustic_001-090-100", "synth_lead_synthetic_001-060-100"):
        write(tmp_path / f"{name}.wav", tone(440, seconds=0.1))
    sounds, said = load(tmp_path, families=("guitar",), max_pitch=84, count=5)
    assert sorted(sounds.names) == wanted
    assert "2 of 4" in said and "fewer than the 5" in said
    assert "using 1 of 4 sounds (--config.data.count=0" in load(tmp_path, count=1)[1]
    assert parse_note_name("synth_lead_synthetic_001-009-025") == ("synth_lead", 9)


def test_the_fingerprint_follows_the_audio_and_not_the_folder(tmp_path):
    for folder, hz in (("a", 440), ("b", 440), ("c", 441)):
        write(tmp_path / folder / "x.wav", tone(hz))
    a, b, c = (load(tmp_path / folder)[0].fingerprint for folder in "abc")
    assert a == b != c


@given(count=st.integers(1, 60), seed=st.integers(0, 99))
def test_every_prefix_is_balanced_by_family_and_pitch(count, seed):
    copies = {"keyboard": 30, "mallet": 4, "guitar": 7}
    clips = [
        Clip(f"{family}{pitch}{i}", "", family=family, pitch=pitch)
        for family, n in copies.items()
        for pitch in range(60, 65)
        for i in range(n)
    ]
    order = list(balanced_order(clips, seed=seed))
    assert len(order) == len(set(order)) == len(clips)
    assert order == list(balanced_order(clips[::-1], seed=seed))
    assert order != list(balanced_order(clips, seed=seed + 1))
    taken = collections.Counter((clip.family, clip.pitch) for clip in order[: count - 1])
    ran_out = any(n == copies[family] for (family, _), n in taken.items())
    for kinds, key in ((copies, "family"), (range(60, 65), "pitch")):
        counts = collections.Counter(getattr(clip, key) for clip in order[:count])
        assert np.ptp([counts[kind] for kind in kinds]) <= 1 or (key == "pitch" and ran_out)


@given(examples=st.integers(1, 20), batch_size=st.integers(1, 20))
def test_batches_cover_each_epoch_in_a_new_order(examples, batch_size):
    rows = [
        batch_rows(step, examples=examples, batch_size=batch_size, seed=1) for step in range(60)
    ]
    epochs = np.ravel(rows)[: 3 * examples].reshape(3, -1)
    for epoch in epochs:
        assert sorted(epoch) == list(range(examples))
    assert examples < 5 or (epochs[0] != epochs[1]).any()


@pytest.mark.parametrize(
    "listing", ["c\r\n\r\ngone\r\na.wav", '{"c": {}, "gone": 1, "a": 2}', '["c", "gone", "a"]']
)
def test_a_list_of_notes_is_taken_as_it_is(tmp_path, listing):
    for name in "abc":
        write(tmp_path / "in" / f"{name}.wav", tone(440, seconds=0.1))
    (tmp_path / "notes").write_text(listing, encoding="utf-8-sig")
    sounds, said = load(tmp_path / "in", notes=str(tmp_path / "notes"), count=1)
    assert sounds.names == ["c", "a"]
    assert "not there: gone" in said and "fewer than the 3" in said


@pytest.mark.parametrize(
    ("listing", "cause"),
    [("", "no names"), ("[1]", "no names"), ("{a", "JSON"), ("x", "none of x")],
)
def test_a_useless_list_of_notes_is_refused(tones, tmp_path, listing, cause):
    (tmp_path / "notes").write_text(listing)
    with pytest.raises(UserError, match=cause):
        load(tones, notes=str(tmp_path / "notes"))


def test_built_in_keyboard_notes_have_the_pitch_in_their_name():
    config = load_config("configs/keyboard.py", {"data.count": 5})
    sounds = load_sounds(config.data)
    assert sorted(clip.pitch for clip in sounds.clips) == [60, 61, 62, 63, 64]
    for clip, audio in zip(sounds.clips, sounds.audio.take(range(5)), strict=True):
        hz = np.median(librosa.yin(audio[:8000], fmin=150, fmax=600, sr=16_000))
        assert librosa.hz_to_midi(hz) == pytest.approx(clip.pitch, abs=0.3)
        assert clip.family == "keyboard"


def test_a_user_s_soundfont_works_as_the_built_in_one():
    filters = {"families": ("keyboard", "mallet", "guitar"), "count": 3}
    own, said = load(soundfont.built_in_path(), **filters)
    assert own.fingerprint == load(**filters)[0].fingerprint
    assert {clip.family for clip in own.clips} == set(filters["families"])
    assert "built-in" not in said


@given(keep=st.integers(0, 5_900_000))
def test_a_cut_soundfont_is_refused(tmp_path, keep):
    (tmp_path / "a.sf2").write_bytes(soundfont.built_in_path().read_bytes()[:keep])
    with pytest.raises(UserError, match=r"a\.sf2"):
        load(tmp_path / "a.sf2", count=1)
