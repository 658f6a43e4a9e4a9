import os

import numpy as np
import pytest

from comma_sdr.wire import codec
from comma_sdr.wire.arena import Arena, new_arena
from comma_sdr.wire.codec import Packet, WireError

SAMPLES = np.arange(1 << 13).reshape(2, -1).astype(np.complex64)


@pytest.fixture
def ends():
    descriptor = new_arena(2)
    yield Arena(descriptor, 1), Arena(descriptor)
    os.close(descriptor)


def sent(arena, **arrays):
    return codec.unpack(codec.pack(arena.put(Packet("block", {}, arrays))))


def test_a_page_is_not_filled_again_while_any_view_of_it_is_left(ends):
    sender, reader = ends
    message = sent(sender, large=SAMPLES, small=SAMPLES[0, :9])
    assert list(message.arrays) == ["small"]
    held = reader.get(message).arrays["large"][1:]
    assert sent(sender, large=-SAMPLES).fields != message.fields
    np.testing.assert_array_equal(held, SAMPLES[1:])
    del held
    assert sent(sender, large=-SAMPLES).fields == message.fields


def test_an_array_is_passed_on_without_a_copy_and_a_borrower_frees_nothing(ends):
    sender, reader = ends
    message = sent(sender, large=SAMPLES)
    arrays = reader.get(message).arrays
    assert sent(reader, **arrays).fields == message.fields
    np.testing.assert_array_equal(sender.get(message, free=False).arrays["large"], SAMPLES)
    assert sent(sender, large=SAMPLES).fields != message.fields


def test_an_array_that_was_made_there_is_not_copied_and_lasts_while_either_end_has_it(ends):
    sender, reader = ends
    both = sender.empty((2, *SAMPLES.shape), np.complex64)
    both[:] = SAMPLES, -SAMPLES
    first = both.ctypes.data
    arrays = reader.get(sent(sender, a=both[0], b=both[1], strided=both[:, 0])).arrays
    np.testing.assert_array_equal(arrays.pop("strided"), both[:, 0])
    both[0, 0, 0] = 7
    assert arrays.pop("a")[0, 0] == 7
    assert sender.empty(SAMPLES.shape, np.complex64).ctypes.data != first
    del both
    assert sender.empty(SAMPLES.shape, np.complex64).ctypes.data == first
    sender.empty((4, *SAMPLES.shape), np.complex64)[:] = 0
    np.testing.assert_array_equal(arrays["b"], -SAMPLES)


def test_with_no_page_left_or_no_arena_the_socket_takes_over(ends):
    sender, reader = ends
    nearly_all = sender.empty((2000, 1 << 20), np.uint8)
    inline = [len(sent(sender, large=np.zeros(1 << 20, "F")).arrays) for _ in range(8)]
    assert inline == sorted(inline) and (inline[0], inline[-1]) == (0, 1)
    reader.clear(1)
    assert not sent(sender, large=SAMPLES).arrays
    assert sent(Arena(None, 0), large=SAMPLES).arrays and nearly_all.base is not None


@pytest.mark.parametrize("place", [[10**6, True, [4]], ["a", True, [4]], [0, True, [-4]], 3])
def test_a_page_that_there_is_not_is_refused(ends, place):
    with pytest.raises(WireError):
        ends[1].get(Packet("block", {"arena": {"samples": place}}))
