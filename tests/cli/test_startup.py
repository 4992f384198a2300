import os
import subprocess
import sys

import pytest

from jaxspread.cli import cache

COUNTING = """
import sys
from jaxspread.cli import main
import jax
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
status = main(sys.argv[1:])
hits = events.count("cache_hits")
print("misses", events.count("compile_requests_use_cache") - hits, "hits", hits)
sys.exit(status)
"""


def front(alpha, **variables):
    command = [sys.executable, "-c", COUNTING, "front", "--alpha", str(alpha), "--order", "2"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == 0 and "Error" not in done.stderr and "v_B" in done.stdout, done.stderr
    return [int(word) for word in done.stdout.split()[-3::2]]


def test_help_and_mistakes_import_no_jax():
    code = """
import contextlib, sys
from jaxspread.cli import main
for line in ("--help", "--version", "evolve --bogus", "front --order x", "sample --help"):
    with contextlib.suppress(SystemExit):
        main(line.split())
assert not {"jax", "numpy"} & set(sys.modules)
import jaxspread as js
assert js.Haar().q == 2 and js.gates.CZ.shape == (4, 4) and "evolve" in dir(js)
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_the_cache_serves_other_values_and_mends_itself(tmp_path):
    home = {"JAXSPREAD_CACHE": "", "XDG_CACHE_HOME": str(tmp_path)}
    misses, hits = front(0.5, **home)
    assert misses > 0 == hits and front(0.7, **home) == [0, misses]
    entries = list((tmp_path / "jaxspread" / cache.folder_name()).iterdir())
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert front(0.7, **home)[1] == 0
    assert not any(entry.exists() and entry.read_bytes() == b"damaged" for entry in entries)


def test_a_cache_that_cannot_be_made_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert front(0.5, JAXSPREAD_CACHE=str(tmp_path / "file" / "cache"))[1] == 0


@pytest.mark.parametrize("word", ["off", "0"])
def test_the_cache_can_be_switched_off(word, monkeypatch):
    monkeypatch.setenv("JAXSPREAD_CACHE", word)
    assert cache.root() is None


def test_each_cpu_has_its_own_cache(monkeypatch):
    name = cache.folder_name()
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert cache.folder_name() != name


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    (folder := tmp_path / "one").mkdir()
    names = ["notes.txt", *(f"jit_f-{k:064x}-cache" for k in range(4))]
    for age, name in enumerate(names):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (age, age))
    monkeypatch.setattr(cache, "LIMIT", 250)
    cache.prune(tmp_path)
    assert {entry.name for entry in folder.iterdir()} == {names[0], *names[-2:]}
