import warnings

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

import neurosynth_jax as ns
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import write_blocks
from tests.helpers import snr_db, strongest_hz, tone, write

pytestmark = pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")


def encode_with_pyav(path, codec, audio, rate):
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, rate=rate, layout="mono")
        frame = av.AudioFrame.from_ndarray(audio[None], format="flt", layout="mono")
        frame.sample_rate = rate
        for packet in (*stream.encode(frame), *stream.encode(None)):
            container.mux(packet)
    return path


def test_stereo_at_44100_reads_as_its_mono_mix(tmp_path):
    left, right = tone(440, rate=44_100), tone(700, rate=44_100)
    path = write(tmp_path / "a.WAV", np.stack([left, right], 1), 44_100, subtype="FLOAT")
    audio = ns.read_audio(path, sample_rate=16_000)
    assert (audio.dtype, audio.shape) == (np.float32, (16_000,))
    assert snr_db(((tone(440) + tone(700)) / 2)[200:-200], audio[200:-200]) > 80


def test_resampling_removes_what_is_above_nyquist(tmp_path):
    path = write(tmp_path / "a.wav", tone(440, rate=48_000) + tone(9000, rate=48_000) / 2, 48_000)
    assert snr_db(tone(440)[200:-200], ns.read_audio(path, sample_rate=16_000)[200:-200]) > 70


def test_float_and_int16_agree_and_a_tiny_level_warns(tmp_path):
    def read(scale, subtype):
        path = write(tmp_path / "a.wav", scale * tone(440), subtype=subtype)
        return ns.read_audio(path, sample_rate=16_000)

    np.testing.assert_allclose(read(1, "FLOAT"), read(1, "PCM_16"), atol=2**-14)
    with pytest.warns(ns.AudioWarning, match="nearly silent"):
        read(1e-10, "FLOAT")


@pytest.mark.parametrize("suffix", ["wav", "FLAC", "aiff", "ogg", "opus", "mp3"])
def test_each_format_round_trips(tmp_path, suffix):
    ns.write_audio(tmp_path / f"a.{suffix}", tone(440), sample_rate=16_000)
    audio = ns.read_audio(tmp_path / f"a.{suffix}", sample_rate=16_000)
    assert snr_db(tone(440), audio) > (20 if suffix in ("ogg", "opus", "mp3") else 120)


@pytest.mark.parametrize(("name", "codec"), [("a.m4a", "aac"), ("a.webm", "libopus")])
def test_what_libsndfile_cannot_read_goes_through_pyav(tmp_path, name, codec):
    path = encode_with_pyav(tmp_path / name, codec, tone(440, rate=48_000), 48_000)
    audio = ns.read_audio(path, sample_rate=16_000)
    assert len(audio) == pytest.approx(16_000, abs=600)
    assert strongest_hz(audio, 16_000) == pytest.approx(440, abs=1)
    assert audio.std() == pytest.approx(tone(440).std(), rel=0.05)


def test_a_tag_that_is_not_utf_8_does_not_matter(tmp_path):
    path = encode_with_pyav(tmp_path / "a.m4a", "aac", tone(440), 16_000)
    clean = ns.read_audio(path, sample_rate=16_000)
    start, name, end = path.read_bytes().rpartition(b"Lavf")  # In the encoder's tag.
    assert name
    path.write_bytes(start + "Café".encode("latin-1") + end)
    np.testing.assert_array_equal(ns.read_audio(path, sample_rate=16_000), clean)


def test_flac_that_states_no_length_reads_whole(tmp_path):
    data = bytearray(write(tmp_path / "a.flac", tone(440, seconds=5)).read_bytes())
    data[21] &= 0xF0
    data[22:26] = bytes(4)
    (tmp_path / "a.flac").write_bytes(data)
    assert snr_db(tone(440, seconds=5), ns.read_audio(tmp_path / "a.flac", sample_rate=16_000)) > 80


def test_a_playlist_does_not_open_the_files_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "other.wav", tone(440))
    (tmp_path / "list.m4a").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(ns.UserError, match="cannot be decoded"):
        ns.read_audio("list.m4a", sample_rate=16_000)


def test_scipy_s_files_match_scipy_or_are_refused(recordings):
    refused = []
    paths = sorted((recordings / "formats/scipy").glob("*.wav"))
    for path in paths:
        if "ulaw" in path.name:  # SciPy cannot read it, so FFmpeg is the reference.
            with av.open(path) as container:
                rate, raw = 8000, next(container.decode()).to_ndarray().T
        else:
            rate, raw = wavfile.read(path)
        scale = 1 if raw.dtype.kind == "f" else 2.0 ** (8 * raw.itemsize - 1)
        expected = (raw / scale - (raw.dtype.kind == "u")).reshape(len(raw), -1).mean(axis=1)
        try:
            audio = ns.read_audio(path, sample_rate=rate)
        except ns.UserError as error:
            assert "unimplemented format" in str(error)
            refused.append(path.stem[-5:])
        else:
            np.testing.assert_allclose(audio, expected, atol=1e-6, err_msg=path.name)
    assert (len(paths), refused) == (18, ["36bit", "45bit", "53bit"])


def test_cpython_s_files_match_ffmpeg(recordings):
    paths = sorted((recordings / "formats/cpython").glob("pluck*"))
    assert len(paths) == 11
    for path in paths:
        with av.open(path) as container:
            to_float = av.AudioResampler(format="fltp")
            blocks = [
                b.to_ndarray() for f in container.decode(audio=0) for b in to_float.resample(f)
            ]
        audio = ns.read_audio(path, sample_rate=11_025)
        np.testing.assert_allclose(audio, np.hstack(blocks).mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "folder"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("not a sound " * 50), "cannot be decoded"),
        (lambda path: write(path, np.zeros(0)), "no samples"),
        (lambda path: write(path, [0, np.nan], subtype="FLOAT"), "NaN"),
        (lambda path: write(path, np.ones(9), 10), "10 Hz"),
        (lambda path: write(path, np.zeros(1000 * limits.MAX_SECONDS + 1), 1000), "longer than"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, make, cause):
    make(tmp_path / "a.wav")
    with pytest.raises(ns.UserError, match=rf"a\.wav.*{cause}"):
        ns.read_audio(tmp_path / "a.wav", sample_rate=16_000)


@given(
    suffix=st.sampled_from(["wav", "flac", "aiff", "ogg"]),
    keep=st.integers(0, 2000),
    damage=st.dictionaries(st.integers(0, 80), st.integers(0, 255), max_size=3),
)
def test_a_damaged_file_gives_finite_audio_or_a_user_error(tmp_path, suffix, keep, damage):
    path = write(tmp_path / f"a.{suffix}", tone(440, seconds=0.1))
    data = bytearray(path.read_bytes())
    for place, value in damage.items():
        data[place] = value
    path.write_bytes(data[:keep] if keep < 1000 else data)
    try:
        with warnings.catch_warnings(action="ignore"):
            audio = ns.read_audio(path, sample_rate=16_000)
    except ns.UserError as error:
        assert path.name in str(error)
    else:
        assert len(audio) and np.isfinite(audio).all()


@given(samples=st.integers(100, 150_000), rate=st.sampled_from([8000, 22_050, 44_100, 96_000]))
def test_reading_keeps_the_duration(tmp_path, samples, rate):
    path = write(tmp_path / "a.wav", np.full(samples, 0.1), rate)
    assert abs(len(ns.read_audio(path, sample_rate=16_000)) - samples * 16_000 / rate) <= 0.5


def test_output_that_would_clip_is_scaled_with_a_warning(tmp_path):
    with pytest.warns(ns.AudioWarning, match=r"6\.0 dB"):
        ns.write_audio(tmp_path / "a.wav", tone(400, amplitude=2), sample_rate=16_000)
    np.testing.assert_allclose(
        soundfile.read(tmp_path / "a.wav")[0], tone(400, amplitude=1), atol=1e-6
    )


def test_output_that_would_barely_clip_is_not_said_to_be_turned_down_by_nothing(tmp_path):
    with pytest.warns(ns.AudioWarning, match=r"by 0\.1 dB"):
        ns.write_audio(tmp_path / "a.wav", tone(400, amplitude=1.001), sample_rate=16_000)


def test_a_failed_write_leaves_the_old_file_and_no_litter(tmp_path):
    before = write(tmp_path / "a.wav", tone(440)).read_bytes()
    with pytest.raises(ns.UserError, match="not finite"):
        write_blocks(tmp_path / "a.wav", [tone(100), np.float32([np.inf])], sample_rate=16_000)
    with pytest.raises(ns.UserError, match="12345 Hz"):
        ns.write_audio(tmp_path / "a.opus", tone(100), sample_rate=12_345)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.parametrize("audio", [np.zeros((9, 2)), [], [np.nan], ["a"]])
def test_only_finite_mono_audio_is_written(tmp_path, audio):
    with pytest.raises(ns.UserError, match="audio h"):
        ns.write_audio(tmp_path / "a.wav", audio, sample_rate=16_000)
