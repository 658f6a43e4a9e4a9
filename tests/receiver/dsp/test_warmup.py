import subprocess
import sys

from tests.support.paths import ROOT

# A fresh process: a kernel that a real frame needs but the warm-up missed would stall that frame.
SCRIPT = """
import gc
import numba
from comma_sdr.air.profiles import load_profile
from receiver.dsp.chain import decode_frame
from receiver.dsp.slotted.warmup import warm_up_slotted
from tests.support.frames import make_frame

def loaded():
    kernels = (x for x in gc.get_objects() if isinstance(x, numba.core.dispatcher.Dispatcher))
    return sum(len(kernel.signatures) for kernel in kernels)

for step in ("estimator", "detector", "decoder"):
    warm_up_slotted(step)
before, profile = loaded(), load_profile("sf7")
rounds = decode_frame(make_frame(profile, 30, 8, 1, seed=1)[0], profile).rounds
print(before, loaded(), rounds)
"""


def test_a_hard_frame_needs_no_kernel_that_the_warm_up_left_out():
    root = ROOT
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=root)
    before, after, rounds = map(int, output.split())
    assert rounds > 2
    assert 0 < before == after
