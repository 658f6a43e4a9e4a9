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


def test_a_slot_is_not_filled_again_while_any_view_of_it_is_left(ends):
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


def test_with_no_slot_left_or_no_arena_the_socket_takes_over(ends):
    sender, reader = ends
    inline = [len(sent(sender, large=SAMPLES).arrays) for _ in range(200)]
    assert inline == sorted(inline) and (inline[0], inline[-1]) == (0, 1)
    reader.clear(1)
    assert not sent(sender, large=SAMPLES).arrays
    assert sent(Arena(None, 0), large=SAMPLES).arrays


@pytest.mark.parametrize("slot", [[10**6, True, [4]], ["a", True, [4]], [0, True, [-4]], 3])
def test_a_slot_that_there_is_not_is_refused(ends, slot):
    with pytest.raises(WireError):
        ends[1].get(Packet("block", {"arena": {"samples": slot}}))
