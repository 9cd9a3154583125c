"""Random methods and rigs for trust.py, each with and without a fault."""

import numpy as np

from sweeprig import sim
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Signal, write_audio

RATE = 24000  # of the short trials, to save time
LEVEL_DB = -12
PERIODIC = ("mls", "irs", "rpms")
# size, source, microphone and reverberation time
ROOMS = [
    ([3.1, 2.7, 2.3], [0.8, 0.9, 1.1], [2.2, 1.9, 1.4], 0.12),
    ([4, 3.3, 2.5], [1, 1.2, 1], [2.6, 2, 1.4], 0.18),
    ([5.3, 4.1, 2.6], [1.2, 1.4, 1.1], [1.9, 2.1, 1.3], 0.25),
    ([7.2, 5.1, 3], [1.5, 1.9, 1.5], [5.4, 3.2, 1.2], 0.3),
]
WOOFER = {"fs_hz": 38, "qms": 3.2, "qes": 0.42, "re_ohm": 5.8, "sd_m2": 0.0133, "mms_kg": 0.015, "box_m3": 0.02}


def spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_method(random, kinds, repeats):
    kind = str(random.choice(kinds))
    common = {"rate": RATE, "repeats": repeats, "level_db": LEVEL_DB}
    if kind in ("mls", "irs"):
        return METHODS[kind](order=14, **common)
    if kind in ("rpms", "noise"):
        return METHODS[kind](duration_s=0.7 if kind == "rpms" else 2.5, **common)
    return METHODS[kind](duration_s=random.uniform(0.8, 1.6), f1_hz=20, gap_s=0.5, **common)


def draw_distortion(random):
    """Smooth, and so no fault."""
    square, cube, kind = random.uniform(-0.1, 0.1), random.uniform(-0.2, 0.2), random.integers(8)
    if kind == 0:
        corner = [{"type": "lowpass", "frequency_hz": spread(random, 500, 8000)} for _ in range(2)]
        orders = [
            {"power": n, "coefficient": c, "filter": f} for n, c, f in zip((2, 3), (square, cube), corner, strict=True)
        ]
        return [sim.Hammerstein(branch=[{"power": 1}, *orders])]
    if kind == 1:
        motor = {"force_factor": [-0.015, -0.009], "stiffness": [0.02, 0.025], "volts": spread(random, 5, 30)}
        return [sim.Loudspeaker(**WOOFER, **motor), sim.Gain(gain_db=-18)]
    return [sim.Polynomial(coefficients=[1, square, cube])] * bool(kind < 6)


def draw_room(random, folder, rate):
    """None, an exponential decay of noise, or a box."""
    if (kind := random.integers(3)) == 0:
        return None
    if kind == 1:
        size_m, source_m, microphone_m, rt60_s = ROOMS[random.integers(len(ROOMS))]
        return sim.Room(name="room", size_m=size_m, sources_m=source_m, microphones_m=microphone_m, rt60_s=rt60_s)
    rt60_s = random.uniform(0.1, 0.3)
    times = np.arange(round(1.2 * rt60_s * rate)) / rate
    taps = spread(random, 0.003, 0.03) * random.standard_normal(len(times)) * 10 ** (-3 * times / rt60_s)
    taps[:100], taps[0] = 0, 0.5
    write_audio(path := folder / f"{random.integers(2**62)}.wav", Signal(np.pad(taps, (300, 0)) / 2, rate))
    return sim.ImpulseResponse(name="room", file=path)


def draw_rig(random, folder, rate=RATE):
    """The stages before the room, the room, the noises, and the recorder's stages."""
    before = [sim.Delay(delay_samples=random.uniform(0, 3000))]
    if random.random() < 0.7:
        before.append(sim.Filter(name="bass", type="highpass", frequency_hz=spread(random, 5, 100)))
    before += draw_distortion(random)
    if random.random() < 0.5:
        before.append(sim.Filter(name="treble", type="lowpass", frequency_hz=spread(random, rate / 8, rate / 2.4)))
    if room := draw_room(random, folder, rate):
        before.append(sim.Gain(name="distance", gain_db=-12 * (room.kind == "room")))
    spectrum = str(random.choice(["white", "pink", "brown", "speech"]))
    after = [sim.Noise(spectrum=spectrum, level_db=random.uniform(-85, -50) if random.random() < 0.9 else -140)]
    if random.random() < 0.4:
        after.append(sim.Hum(level_db=random.uniform(-80, -50), frequency_hz=float(random.choice([50, 60]))))
    card = []
    if random.random() < 0.3:
        card.append(sim.Adc(highpass_hz=5, passband=0.45, dc_offset=0.001))
    if random.random() < 0.5:
        card.append(sim.Quantiser(bits=16, dither=bool(random.random() < 0.5)))
    return before, room, after, card


def draw_stages(random, fault, method, folder, sound=None):
    """The rig without the fault, and with it. A given `sound` is never heard through the room."""
    before, room, after, card = draw_rig(random, folder)
    middle, length_s = [room] * bool(room), method.stimulus().duration_s
    clean = [*before, *middle, *after, *card]
    if fault == "drift":
        ppm = spread(random, 0.05, 200) * random.choice([-1, 1])
        return clean, [*before, *middle, *after, sim.ClockDrift(ppm=ppm), *card]
    if fault == "clicks":
        count = method.repeats * (1 + (method.kind == "irs")) + (method.kind in PERIODIC)
        times = np.concatenate([n + random.random(random.integers(1, 3)) for n in range(count)]) * length_s / count
        kind = sound or str(random.choice(["click", "clap"]))
        ringing = {"room": "room"} if room and not sound and random.random() < 0.5 else {}
        peak_db = random.uniform(-40, -3) - 12 * bool(ringing and room.kind == "room")
        clicks = sim.Clicks(times_s=list(times), sound=kind, peak_db=peak_db, **ringing)
        return clean, [*before, *middle, clicks, *after, *card]
    if fault == "dropouts":
        kind, size = str(random.choice(["lost", "inserted", "muted"])), round(spread(random, 1, 2048))
        size = int(random.choice([size, 1 << int(random.integers(5, 11))]))
        return clean, [*clean, sim.Dropouts(type=kind, samples=size, times_s=[random.uniform(0.05, 0.95) * length_s])]
    if fault == "variance":
        stage = [
            sim.GainDrift(db_per_s=spread(random, 0.002, 0.5) * random.choice([-1, 1])),
            sim.GainDrift(rms_db=spread(random, 0.01, 1), bandwidth_hz=1),
            sim.Fan(
                frequency_hz=random.uniform(3, 20), depth=spread(random, 1e-3, 0.05), delay_s=spread(random, 1e-8, 1e-5)
            ),
            sim.Heating(rise_k=spread(random, 30, 3000)),
            sim.Delay(name="air", delay_s=0.01, air={"draught_k": spread(random, 0.003, 1), "bandwidth_hz": 0.5}),
        ][random.integers(5)]
        if stage.kind == "delay":
            clean = [*before, sim.Delay(name="air", delay_s=0.01), *middle, *after, *card]
        return clean, [*before, stage, *middle, *after, *card]
    if fault == "clipping":
        over_db = random.uniform(0.3, 8)
        if random.random() < 0.7:  # the amplifier
            clip = sim.Clip(level_db=LEVEL_DB - over_db, oversampling=8)
            return clean, [before[0], clip, *before[1:], *middle, *after, *card]
        heard = sim.VirtualDevice(sim.Rig([*before, *middle]), rate=RATE).play_record(method.stimulus()).recording
        clip = sim.Clip(level_db=20 * np.log10(np.abs(heard.samples).max()) - over_db, oversampling=8)
        return clean, [*before, *middle, clip, *after, *card]  # the microphone's preamplifier
    return clean, clean
