"""A file is whole or is as it was, whatever happens while it is written."""

import signal
import subprocess
import sys

import pytest

from fbsde_gym.files import replacing, write_atomically

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, links and resource limits")


def by_a_scratch_file(path, content):
    with replacing(path) as scratch:
        scratch.write_bytes(content)


@pytest.mark.parametrize("write", [write_atomically, by_a_scratch_file])
def test_a_link_and_the_permissions_stay(write, tmp_path):
    (kept := tmp_path / "run-7").write_text("old")
    kept.chmod(0o640)
    (latest := tmp_path / "latest").symlink_to("run-7")
    write(latest, b"new")
    assert (latest.is_symlink(), kept.read_text(), kept.stat().st_mode & 0o777) == (True, "new", 0o640)


@pytest.mark.parametrize(("moment", "left"), [("os.fsync", 0), ("pathlib.Path.replace", 1)])
def test_a_killed_writer_leaves_nothing_that_lasts(moment, left, tmp_path):
    (path := tmp_path / "agent").write_text("old")
    script = f"import os, pathlib, fbsde_gym.files\n{moment} = lambda *_: os.kill(os.getpid(), 9)\n"
    done = subprocess.run([sys.executable, "-c", f"{script}fbsde_gym.files.write_atomically({str(path)!r}, 'new')"])
    assert (done.returncode, path.read_text()) == (-signal.SIGKILL, "old")
    assert len([*tmp_path.iterdir()]) <= 1 + left
    write_atomically(path, "newer")
    assert [*tmp_path.iterdir()] == [path]


@pytest.mark.parametrize("write", [write_atomically, by_a_scratch_file])
def test_a_full_disk_names_the_file_and_keeps_the_old_one(write, tmp_path):
    import resource

    (path := tmp_path / "report.html").write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        with pytest.raises(ValueError, match=r"Cannot write .*report\.html"):
            write(path, bytes(1000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(each, each.read_text()) for each in tmp_path.iterdir()] == [(path, "old")]
