import errno
import io
import os
import tracemalloc
from pathlib import Path

import pytest
from support import ARCHIVES, ROOT, TEMPLATE

from pint_jitter import JitterError
from pint_jitter.common.atomic import replacing, write_text
from pint_jitter.common.globbing import matching_files
from pint_jitter.common.textfile import read_lines, read_stream, read_text
from pint_jitter.simulation import load_recipe

SAVED = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "untidy": lambda text: ("\n # note\n" + text.replace("\n", " \t# why\n\n  ")).encode(),
    "latin-1 comment": lambda text: ("# caf\xe9\n" + text).encode("latin-1"),
}


@pytest.mark.parametrize("how", SAVED)
def test_lists_jobs_settings_and_recipes_read_alike(jpat, tmp_path, how):
    recipe = ROOT / "data" / "example.toml"
    texts = {"list": f"{ARCHIVES[0]}\n{ARCHIVES[1]}\n", "jobs": "F 2\ntscrunch x4\n"}
    for name, text in (texts | {"settings": "mcmc=0\n", "recipe": recipe.read_text()}).items():
        (tmp_path / name).write_bytes(SAVED[how](text))
    common = ("-A", "FDM", "-s", TEMPLATE)
    run = jpat(
        *common, "-M", tmp_path / "list", "-J", tmp_path / "jobs", "-E", tmp_path / "settings"
    )
    assert run == jpat(*common, "-j", "F 2,T x4", "-e", "mcmc=0", *ARCHIVES[:2])
    assert len(run.out.splitlines()) == 24
    assert load_recipe(tmp_path / "recipe") == load_recipe(recipe)


def test_an_empty_job_file_is_not_taken_for_no_jobs(jpat, tmp_path):
    (tmp_path / "jobs").write_text("\n")
    assert "jobs: is empty" in jpat("-J", tmp_path / "jobs", "-s", TEMPLATE, ARCHIVES[0]).err


def test_a_name_may_hold_spaces_and_hashes(tmp_path):
    (tmp_path / "list").write_text("my scan#2.ar # the second\n")
    assert read_lines(tmp_path / "list") == ["my scan#2.ar"]


def test_endless_and_binary_input_is_refused():
    with pytest.raises(JitterError, match="over the limit"):
        read_stream(io.BytesIO(b"a.ar\n" * 2**20), "a stream of unknown size", limit=2**20)
    with pytest.raises(JitterError, match="is a binary file"):
        read_text("/dev/zero", limit=2**20)
    with pytest.raises(JitterError, match="binary"):
        read_text(ARCHIVES[0])


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, error):
    write_text(tmp_path / "a", "old")
    with pytest.raises((KeyboardInterrupt, JitterError)), replacing(tmp_path / "a") as file:
        file.write(b"new")
        raise error
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_replacing_keeps_links_permissions_and_devices(tmp_path):
    (tmp_path / "a").touch(0o640)
    (tmp_path / "link").symlink_to("a")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert ((tmp_path / "a").read_text(), (tmp_path / "a").stat().st_mode & 0o777) == ("new", 0o640)
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write_text(tmp_path / "pipe", "text")
    assert os.read(reader, 10) == b"text"
    os.close(reader)


def test_a_list_may_have_more_columns_comments_and_odd_names(jpat, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    lines = {
        "a.ar 58000.1 1400": "a.ar",
        "a.ar# checked": "a.ar",
        "a.ar,58000.1": "a.ar",
        "~/a.ar\tgood": f"{tmp_path}/a.ar",
        "a b.ar 58000.1": "a b.ar",
        '"a b.ar",1': "a b.ar",
        "a#1.ar": "a#1.ar",
    }
    for name in ("a.ar", "a b.ar", "a#1.ar"):
        (tmp_path / name).symlink_to(ARCHIVES[0])
    (tmp_path / "t.std").symlink_to(TEMPLATE)
    (tmp_path / "list").write_text("\n".join([*lines, "gone.ar 58000.1"]))
    run = jpat("-FTftempo2", "-s", "~/t.std", "-M", "list")
    assert run.out == jpat("-FTftempo2", "-s", TEMPLATE, *lines.values()).out
    assert run.err.startswith("jpat: error: gone.ar: no such file")


def test_a_list_may_come_from_standard_input(jpat, command, tmp_path, monkeypatch, model):
    def pipe():
        text = "".join(f"{path} 1\r\n" for path in ARCHIVES)
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))

    pipe()
    assert jpat("-s", TEMPLATE, "-M", "-") == jpat("-s", TEMPLATE, *ARCHIVES)
    pipe()
    assert model.hash in command("train", "-s", TEMPLATE, "-o", tmp_path / "m", "-M", "-").out


@pytest.mark.parametrize(
    ("start", "cause"),
    [(b"a.ar\n" * 2**18, "over the limit"), (b"", "binary")],
    ids=["text", "binary"],
)
def test_a_huge_list_is_refused_before_it_is_read(tmp_path, start, cause):
    (path := tmp_path / "list").write_bytes(start)
    os.truncate(path, 300 * 2**20 if start else 100 * 2**20)
    tracemalloc.start()
    with pytest.raises(JitterError, match=cause):
        read_lines(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_a_pattern_visits_each_folder_once(tmp_path):
    for name in "d/a.ar", "d/e/f/b.ar", "d/.hidden/c.ar", "other [1]/c.ar", "d/e/b.txt":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for link, target in ("x", "."), ("y", "."), ("z", "../other [1]"):
        (tmp_path / "d" / link).symlink_to(target)
    expected = ["d/a.ar", "d/e/f/b.ar", "d/z/c.ar"]
    assert matching_files("./d/**/**/*.ar", tmp_path) == expected
    assert matching_files(f"{tmp_path}/d/**/*.ar", Path()) == [f"{tmp_path}/{n}" for n in expected]
    assert matching_files("d/e/**", tmp_path) == ["d/e/b.txt", "d/e/f/b.ar"]
    assert matching_files("d/../o*/?.ar", tmp_path) == ["d/../other [1]/c.ar"]
