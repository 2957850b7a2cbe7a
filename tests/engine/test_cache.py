import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import logging, sys
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message)s")
from lpafit.engine.lanes import evaluate
from lpafit.models.model import as_model
print(evaluate(as_model("ricker")._kernel("step"), [[100.0]], [2.0, 0.01, 0])[0].round(6).item())
print("sympy" in sys.modules)
"""


def launch(cache, script=SCRIPT):
    environment = {**os.environ, "LPAFIT_CACHE": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE, text=True
    )


def compiled(process):
    """Check the answer, and say whether it had to be compiled and generated."""
    output = process.communicate()[0]
    assert process.returncode == 0
    assert "73.575888" in output
    return "Compiling" in output, "True" in output


def test_two_at_once_then_warm_then_damaged(tmp_path):
    assert (True, True) in [compiled(process) for process in [launch(tmp_path), launch(tmp_path)]]
    assert compiled(launch(tmp_path)) == (False, False)
    entries = sorted((tmp_path / "kernels").iterdir())
    assert len(entries) == 3
    for i, entry in enumerate(entries):
        raw = bytearray(entry.read_bytes())
        raw[len(raw) // 2] ^= 1
        entry.write_bytes(raw if i else raw[:10])
    assert compiled(launch(tmp_path)) == (True, True)
    assert compiled(launch(tmp_path)) == (False, False)


def test_an_unwritable_cache(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made below a file, even by root
    assert compiled(launch(tmp_path / "file" / "cache")) == (True, True)


def test_a_change_to_a_callee_in_another_file_is_noticed(tmp_path):
    head = "from lpafit.engine.jit import compiled, helper\n"
    (tmp_path / "lpafit_outer.py").write_text(
        f"{head}from lpafit_inner import inner\n@compiled\ndef outer(x): return inner(x)"
    )
    script = f"import sys; sys.dont_write_bytecode = True; sys.path.append({str(tmp_path)!r})\n"
    for factor in (2, 3):
        (tmp_path / "lpafit_inner.py").write_text(
            f"{head}@helper\ndef inner(x): return {factor} * x"
        )
        process = launch(tmp_path, script + "from lpafit_outer import outer; print(outer(7))")
        assert int(process.communicate()[0]) == 7 * factor


def test_no_home_folder_means_no_cache(monkeypatch, tmp_path):
    from lpafit.engine import store

    def homeless(*_, **__):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("LPAFIT_CACHE", raising=False)
    for folder in (homeless, lambda *_, **__: Path("~/.cache")):
        monkeypatch.setattr("platformdirs.user_cache_path", folder)
        store.write("entry", b"content")
        assert store.read("entry") is None
    assert not list(tmp_path.iterdir())


def test_with_the_compiler_switched_off():
    command = [sys.executable, "-m", "lpafit", "fit", "example-ricker"]
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr[:31]) == (2, "Error: NUMBA_DISABLE_JIT is set")
