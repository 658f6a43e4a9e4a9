import subprocess
import sys

from tests.support.paths import ROOT

FILES = {
    "outer": "from comma_sdr.jit import kernel\nfrom own.inner import step\n"
    "@kernel\ndef twice(x):\n    return step(step(x))\n",
    "inner": "from comma_sdr.jit import inline\nfrom own import sizes\n"
    "@inline\ndef step(x):\n    return x + sizes.STEP\n",
    "sizes": "STEP = 1\n",
    "other": "",
}
SCRIPT = "from own.outer import twice; print(twice(0), len(twice.stats.cache_hits))"


def test_a_kernel_is_compiled_again_if_any_source_that_it_uses_has_changed(tmp_path):
    def run(**changed):
        for name, text in changed.items():
            (tmp_path / "own" / f"{name}.py").write_text(text)
        command, env = [sys.executable, "-B", "-c", SCRIPT], {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    (tmp_path / "own").mkdir()
    assert run(**FILES) == ["2", "0"]
    assert run(other="unrelated = True\n") == ["2", "1"]
    assert run(sizes="STEP = 5\n") == ["10", "0"]
