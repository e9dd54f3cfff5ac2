"""The parts once more, straight from their equations in NumPy, SciPy and librosa."""

import librosa
import numpy as np
from scipy import signal, special

from neurosynth_jax.dsp.pqmf import prototype


def sines(frequency_hz, amplitudes, *, sample_rate, hop):
    held = [np.vstack([x, x[-1:]]).astype(float) for x in (frequency_hz, amplitudes)]
    frame, share = np.divmod(np.arange(len(amplitudes) * hop + 1) / hop, 1)
    frame, share = np.minimum(frame.astype(int), len(amplitudes) - 1)[:-1], share[:-1, None]
    hz = held[0][frame] + share * np.diff(held[0], axis=0)[frame]
    levels = held[1][frame] + np.sin(np.pi * share / 2) ** 2 * np.diff(held[1], axis=0)[frame]
    turns = np.cumsum(np.vstack([0 * hz[:1], hz[1:] + hz[:-1]]) / 2, axis=0) / sample_rate
    return np.sum(levels * np.sin(2 * np.pi * turns) * (hz < sample_rate / 2), axis=1)


def sines_from_silence(*controls, sample_rate, hop):
    return sines(*(np.vstack([0 * x[:1], x]) for x in controls), sample_rate=sample_rate, hop=hop)[
        :-hop
    ]


def filtered(gains, white):
    audio = np.zeros(white.size + 2 * gains.shape[1])
    for frame, (row, noise) in enumerate(zip(gains, white, strict=True)):
        taps = np.fft.fftshift(np.fft.irfft(row))
        part = np.convolve(noise, taps * signal.get_window("hann", len(taps)))
        audio[frame * len(noise) :][: len(part)] += part
    return audio


def pqmf(audio, bands=4):
    """test_descriptors holds the prototype to SciPy's design."""
    taps, columns = prototype(bands), []
    time = np.arange(len(taps)) - len(taps) // 2
    for k in range(bands):
        kernel = 2 * taps * np.cos((2 * k + 1) * np.pi * time / (2 * bands) + (-1) ** k * np.pi / 4)
        column = signal.correlate(audio, kernel, "same")[::bands]
        columns.append(column * (-1) ** (k * np.arange(1, len(column) + 1)))
    return np.stack(columns, axis=1)


def _magnitudes(audio, size, **options):
    return abs(librosa.stft(audio, n_fft=size, **options))


def ddsp(estimate, target):
    total = 0
    for size in (128, 32):
        a, b = (
            _magnitudes(np.pad(x, (0, size - 1)), size, center=False) for x in (estimate, target)
        )
        total += abs(a - b).mean() + abs(np.log(a / b)).mean()
    return total


def rave(estimate, target):
    a, b = (_magnitudes(x, 128) for x in (estimate, target))
    return np.linalg.norm(a - b) / np.linalg.norm(b) + abs(np.log(a / b)).mean()


def leaky(x):
    return np.maximum(x, 0.2 * x)


def dense(p, x):
    return x @ p["kernel"] + p.get("bias", 0)


def normed(p, x):
    return x @ (p["length"] * p["direction"] / np.linalg.norm(p["direction"], axis=0)) + p["bias"]


def conv(p, x, *, stride=1, dilation=1, causal=False):
    """Over [time, channels], in as many groups as the kernel implies."""
    size, inputs, outputs = p["kernel"].shape
    reach, groups = (size - 1) * dilation, x.shape[1] // inputs
    x = np.pad(x, ((reach, 0) if causal else (reach // 2, reach - reach // 2), (0, 0)))
    spans = np.lib.stride_tricks.sliding_window_view(x, reach + 1, axis=0)[::stride, :, ::dilation]
    kernel = p["kernel"].reshape(size, inputs, groups, -1)
    y = np.einsum("tgik,kigo->tgo", spans.reshape(-1, groups, inputs, size), kernel)
    return y.reshape(-1, outputs) + p.get("bias", 0)


def mapping(p, x):
    for index in range(len(p) - 1):
        x = leaky(dense(p[f"hidden_{index}"], x))
    return np.split(dense(p["output"], x), 2)


def siren(p, x, latent):
    gamma, beta = mapping(p["mapping"], latent)
    for index, omega in enumerate((20, 2, 2)):
        x = np.sin((omega + gamma) * normed(p[f"sine_{index}"], x) + beta)
    return normed(p["output"], x)


def filter_network(p, time, latent):
    gamma, beta = mapping(p["mapping"], latent)
    z, *filters = (np.sin((20 + gamma) * normed(p[f"filter_{i}"], time) + beta) for i in range(3))
    for index, sine in enumerate(filters, 1):
        z = 2 * normed(p[f"mixer_{index}"], z) * sine
    return normed(p["output"], z)


def conv_decoder(p, latent):
    x = dense(p["dense"], latent).reshape(-1, 4)
    for i in range(2):
        layer = {"kernel": p[f"kernel_{i}"], "bias": p[f"bias_{i}"]}
        x = conv(layer, np.maximum(x, 0).repeat(4, axis=0))
    return np.convolve(np.tanh(x[:, 0]), p["post_filter"])[256:][:90]


def conv_encoder(p, audio):
    x = audio[:, None]
    for layer in (p["down_0"]["kernel"], p["down_1"]["kernel"]):
        # A zero before 28 taps centres them, one step later.
        kernel = np.pad(layer["kernel"].reshape(28, x.shape[1], -1), ((3, 0), (0, 0), (0, 0)))
        x = leaky(conv(layer | {"kernel": kernel}, x, stride=4))
    return dense(p["dense"], x.ravel())


def dilated_stack(p, inputs):
    x = conv(p["conv_0"], inputs, causal=True)
    for index, dilation in ((1, 2), (2, 4)):
        y = conv(p[f"conv_{index}"], np.maximum(x, 0), dilation=dilation, causal=True)
        y = (y - y.mean(axis=1)[:, None]) / np.sqrt(y.var(axis=1) + 1e-5)[:, None]
        scale, shift = np.split(dense(p[f"film_{index}"], inputs), 2, axis=1)
        x = x + (1 + scale) * y + shift
    return dense(p["output"], x)


def gru(p, inputs):
    states = [np.zeros(4)]
    for x in inputs:
        (xr, xz, xn), (hr, hz, hn) = (
            np.split(dense(p["input"], x), 3),
            np.split(dense(p, states[-1]), 3),
        )
        z = special.expit(xz + hz)
        states.append((1 - z) * np.tanh(xn + special.expit(xr + hr) * hn) + z * states[-1])
    return np.stack(states[1:])


def melgan(p, audio):
    maps = []
    for scale, x in enumerate((audio, audio.reshape(-1, 2).mean(axis=1))):
        x = x[:, None]
        for layer, stride in enumerate((1, 4, 4, 4, 4, 1, 1)):
            maps.append(conv(p[f"Conv_{7 * scale + layer}"], x, stride=stride))
            x = leaky(maps[-1])
    return maps


def fader(p, stats, x):
    for i in range(4):
        norm, known = p[f"BatchNorm_{i}"], stats[f"BatchNorm_{i}"]
        # The head's last convolution is made before its first.
        x = (conv(p[f"Conv_{i + (i == 3)}"], x) - known["mean"]) / np.sqrt(known["var"] + 1e-5)
        x = leaky(x * norm["scale"] + norm["bias"])
    return conv(p["Conv_3"], x)


def critic(p, image, label):
    x = np.stack([image, dense(p["label"], dense(p["embedding"], label)).reshape(image.shape)], 2)
    for layer in (p[f"conv{index}"] for index in range(4)):
        padded = np.pad(x, ((2, 2), (1, 1), (0, 0)))
        maps = [signal.correlate(padded, k, "valid") for k in np.moveaxis(layer["kernel"], 3, 0)]
        x = leaky(np.concatenate(maps, axis=2)[::2, ::2] + layer["bias"])
    return dense(p["score"], x.ravel())


def projection(p, x, label):
    pooled = []
    for index in range(3):
        x = leaky(conv(p[f"conv{index}"], x, stride=2))
        pooled.extend(x.sum(axis=0) / np.sqrt(len(x)))
    return dense(p["score"], np.array(pooled)) @ np.append(1, label), dense(
        p["logits"], np.array(pooled)
    )
