"""The compiled code that commands keep in the cache folder."""

import os
import re
import subprocess
import sys

import pytest

from apic_baselines._caches.compiled import CompiledCodeStore


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-1], lambda data: data[:40] + b"?" + data[41:]],
    ids=["empty", "cut", "one byte"],
)
def test_a_damaged_entry_is_missing_until_it_is_stored_again(tmp_path, damage):
    store = CompiledCodeStore(tmp_path, "machine")
    store.put("key", b"compiled code")
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert store.get("key") is None
    store.put("key", b"compiled code")
    assert store.get("key") == b"compiled code"


def test_processors_that_share_a_folder_keep_their_own_code(tmp_path):
    wide, narrow = CompiledCodeStore(tmp_path, "avx512"), CompiledCodeStore(tmp_path, "avx2")
    wide.put("key", b"wide")
    assert narrow.get("key") is None
    narrow.put("key", b"narrow")
    assert (wide.get("key"), narrow.get("key")) == (b"wide", b"narrow")


def test_the_folder_stays_within_its_limit_and_keeps_what_is_used(tmp_path):
    store = CompiledCodeStore(tmp_path, "machine", most_bytes=10_000)
    store.put("used", b"code")
    for number in range(30):
        for entry in tmp_path.iterdir():  # Age the entries, since a clock may be coarse.
            os.utime(entry, (0, entry.stat().st_mtime - 10))
        assert store.get("used") == b"code"
        store.put(str(number), bytes(1000))
        assert sum(entry.stat().st_size for entry in tmp_path.iterdir()) <= 10_000
    assert store.get("0") is None
    assert store.get("29") == bytes(1000)


def test_a_folder_that_cannot_be_written_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    store = CompiledCodeStore(tmp_path / "file" / "folder", "machine")
    store.put("key", b"code")
    assert store.get("key") is None


def run(folder, *arguments):
    environment = os.environ | {"APIC_GYM_CACHE": str(folder)}
    done = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)
    assert (done.returncode, b"arning" in done.stderr) == (0, False), done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_command_reuses_its_compiled_code_and_repairs_damaged_entries(tmp_path):
    def evaluate():
        options = ["evaluate", "zero", "--task", "double-well", "--episodes", "2"]
        output = re.sub(rb"[\d.]+ ms", b"", run(tmp_path, "-m", "apic_baselines", *options))
        return output, {entry: entry.stat().st_ino for entry in tmp_path.glob("compiled/*")}

    output, files = evaluate()
    assert files
    assert evaluate() == (output, files)  # A rewritten entry would be a new file.
    for entry in files:
        entry.write_bytes(entry.read_bytes()[:-10])
    again, repaired = evaluate()
    assert again == output
    assert repaired.keys() == files.keys() and repaired != files


@pytest.mark.slow
def test_the_library_keeps_no_compiled_code(tmp_path):
    code = "import apic_baselines as ab, jax; ab.rollout(lambda o: [0.0], 'double-well', 1); "
    assert run(tmp_path, "-c", code + "print(jax.config.jax_compilation_cache_dir)") == b"None\n"
    assert not (tmp_path / "compiled").exists()
