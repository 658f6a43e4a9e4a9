"""The shedder against a model of a host: a queue whose work falls with the effort."""

import pytest

from receiver.supervisor.shedding import Shedder

STEP_S = 0.033


def run(listening, packets, seconds=20):
    """Loads are in hosts."""
    shedder, backlog_s, history = Shedder(30), 0.0, []
    for n in range(round(seconds / STEP_S)):
        effort = shedder.effort(n * STEP_S, backlog_s)
        search = listening / 2**effort.halvings
        load = search + packets(n * STEP_S) * (1 - effort.shed)
        shedder.note(STEP_S, STEP_S * search / load)
        backlog_s = max(backlog_s + STEP_S * (1 - 1 / load), 0)
        history.append((backlog_s, effort))
    return history


def test_within_its_means_a_host_sheds_nothing():
    assert {(e.max_rounds, e.shed, e.halvings) for _, e in run(0.3, lambda _: 0.6)} == {(30, 0, 0)}


def test_at_twice_its_means_it_keeps_all_samples_and_the_strong_and_then_recovers():
    history = run(0.2, lambda at_s: 1.8 if at_s < 12 else 0.3)
    assert max(backlog_s for backlog_s, _ in history) < 2
    assert 0.55 < max(effort.shed for _, effort in history) < 0.9
    assert (history[-1][1].max_rounds, history[-1][1].shed) == (30, 0)


def test_if_the_search_is_what_is_slow_no_packet_is_shed():
    history = run(1.6, lambda _: 0.1)
    assert max(effort.shed for _, effort in history) == 0
    assert max(backlog_s for backlog_s, _ in history) == pytest.approx(0.4, abs=0.3)
