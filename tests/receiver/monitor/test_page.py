import numpy as np

from comma_sdr.io.stream import StreamInfo
from tests.support.browser import chromium
from tests.support.gateway import (
    LORA,
    frame,
    gateway_with,
    listening,
    packet,
    piece,
    sighting,
    status,
)
from tests.support.processes import wait_for

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>file</b>"

# Pixels of a canvas that are bright in red (0) or green (1), as its axes are not.
COLOURED = """
const canvas = document.querySelector(arguments[0]);
const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
const [part, least] = [arguments[1], 220 - 40 * arguments[1]];
return data.filter((value, i) => i % 4 == part && value > least
  && data[i - part + 3] == 255).length;
"""


def test_the_page_in_a_real_browser(tmp_path, monkeypatch):
    monkeypatch.setattr("receiver.monitor.monitor.STALL_S", 600)
    monkeypatch.setattr("receiver.monitor.web._WATCHED_S", 600)
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")  # for selenium's link to the driver

    def text(selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.innerText).join()"
        return browser.execute_script(script, selector)

    def coloured(selector, part=1):
        return browser.execute_script(COLOURED, selector, part)

    with chromium(tmp_path) as browser:
        with gateway_with("--web", 0, "--no-print") as gateway:
            browser.get(gateway.web.url)
            wait_for(lambda: text("#state") == "starting")
            assert gateway.wants_pictures
            assert [coloured(chart) for chart in ("#before", "#users", "#history")] == [0, 0, 0]

            noise = np.ones((28, 128), np.float32)
            chirps = noise + 100 * (np.arange(128) % 7 == 0)
            for index in range(10):
                gateway.on_frame(frame(index, users=40, found=41))
            gateway.on_status(status(pictures=(chirps, noise), stage_load={"detector": 0.42}))
            wait_for(lambda: "42%" in text("#stages"))
            assert text("#state") == "beacon locked"
            assert text("#alerts") == ""
            assert "of 41.0 users found" in text("#figures")
            assert frame(9, users=40).messages[0].payload in text("#messages")
            for chart in ("#before", "#users", "#history", "#antennas canvas"):
                assert coloured(chart) > 20, chart
            assert coloured("#after") == 0

            faults = {"locked": False, "dead": [False, False, True, False]}
            info = StreamInfo(1e6, 4, description=MARKUP)
            losses = {MARKUP: 1}
            for frames in (11, 12):
                gateway.on_status(
                    status(frames, True, faults, info=info, diagnosis=MARKUP, losses=losses)
                )
            wait_for(lambda: "Antenna 2: no signal" in text("#alerts .error"))
            wait_for(lambda: MARKUP in text("#source"))
            assert text("#state") == "no beacon"
            assert text("#antennas .error").strip() == "2 dead"
            assert all(MARKUP in text(part) for part in ("#alerts", "#source", "#losses"))
            assert not browser.find_elements("tag name", "img")

            loaded = browser.execute_script("return performance.getEntriesByType('resource')")
            assert loaded and all(entry["name"].startswith(gateway.web.url) for entry in loaded)
            assert [e for e in browser.get_log("browser") if e["level"] == "SEVERE"] == []
            browser.set_window_size(400, 800)
            fits = "return innerWidth < 800 && document.body.scrollWidth <= innerWidth"
            wait_for(lambda: browser.execute_script(fits))
        wait_for(lambda: text("#state") == "not answering")

        browser.set_window_size(1400, 1300)
        with gateway_with("--web", 0, "--no-print", "--field", "n=u8@0", profile=LORA) as gateway:
            gateway.on_status(listening())
            gateway.on_frame(piece(packet("40da1b012600070001cee88f6f30", sync_word=0x34)))
            browser.get(gateway.web.url)
            wait_for(lambda: "26011bda" in text("#devices"))
            assert text("#devices td").split(",")[3:] == ["7.5", "1", "64"]
            assert (text("#state"), gateway.wants_pictures) == ("listening", False)
            assert "beacon" not in text("body").lower()
            assert coloured("#overlap") > 100 and not coloured("#overlap", 0)
            gateway.on_frame(piece(sighting(20_000)))
            wait_for(lambda: coloured("#overlap", 0) > 100)
