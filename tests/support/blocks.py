"""The LoRa engine's blocks by themselves: a scene of given samples, and packets put into it."""

import numpy as np

from comma_sdr.air.profiles import load_profile
from receiver.dsp.lora.state.packets import OPEN
from receiver.dsp.lora.state.tables import rules, scratch, tables
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Settings

ALL_SF = load_profile("lora", spreading_factors=list(range(5, 13)))


def window_of(y):
    """Of (antennas, columns), in whole tiles."""
    window = Window(0, len(y), rules(ALL_SF, 125e3, Settings()), tables(ALL_SF))
    window.scene.scratch = scratch(0)
    window.append(y.astype(np.complex64))
    return window


def scene_of(y):
    return window_of(y).scene


def one_packet(y, sf, slots, **fit):
    """A scene with one packet of eight upchirps, whose slots are blank."""
    window = window_of(y)
    window.keep(np.arange(0), 1)
    scene, p = window.scene, window.scene.packets[0]
    p["sf"], p["state"], p["room"] = sf, OPEN, slots
    p["header"]["upchirps"], p["header"]["data"], p["header"]["count"] = 8, 13, slots
    for name, value in fit.items():
        p["fit"][name] = value
    return scene
