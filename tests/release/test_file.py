"""A release file means what it says, and a mistake in it is named before any work starts."""

import pytest

from pint_jitter.release.file import read_release_file
from pint_jitter.release.summary import Settings

PULSAR = '[[pulsar]]\npar = "a.par"\narchives = ["*.ar"]\n'


@pytest.fixture
def write(tmp_path):
    (tmp_path / "a.par").write_text("# PSR J9999+9999\nPSRJ J0437-4715\nF0 173.7\n")
    (tmp_path / "a.std").touch()

    def release_file(text, encoding="utf-8"):
        (path := tmp_path / "release.toml").write_bytes(text.encode(encoding))
        return path

    return release_file


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "pulsar: begin each pulsar with [[pulsar]]"),
        (PULSAR.replace("[[pulsar]]", "[pulsar]"), "in double brackets"),
        (PULSAR + "par = 3", "is not valid TOML"),
        (PULSAR.replace("archives", "archive"), "pulsar[1].archive is not a key of a release; did"),
        (PULSAR.replace('par = "a.par"', ""), "pulsar[1].par is missing"),
        (PULSAR + PULSAR.replace("a.par", "b.par"), "pulsar[2].par: there is no file b.par"),
        (PULSAR + PULSAR, "pulsar[2].name: pulsar[1] is J0437-4715 too"),
        (PULSAR.replace('["*.ar"]', "[3]"), "pulsar[1].archives: must be text"),
        (PULSAR + 'name = "../up"', "pulsar[1].name: must be a name for a folder"),
        (PULSAR + 'min_snr = "8"', "pulsar[1].min_snr: must be a number"),
        ("min_snr = nan\n" + PULSAR, "release.toml: min_snr: must be a number"),
        ("polarized = true\n" + PULSAR, "did you mean polarised?"),
        (PULSAR + 'wideband = "yes"', "pulsar[1].wideband: must be true or false"),
        (PULSAR + 'use = "best"', "pulsar[1].use: must be one of advised, plain"),
        (PULSAR + "[pulsar.flag_rule]", "with [[pulsar.flag_rule]], in double brackets"),
        (PULSAR + "[[flag_rule]]\nfrom = 58000", "flag_rule[1].flags: is missing"),
        (PULSAR + '[[flag_rule]]\nfrom = "May"', "flag_rule[1].from: must be an MJD or a date"),
        (PULSAR + "[[pulsar.flag_rule]]\nbackend = []", "pulsar[1].flag_rule[1].backend: must"),
        (PULSAR + 'flags = "-pta"', "pulsar[1].flags: "),
        (PULSAR + 'flags = "-jitsys A"', "pulsar[1].flags: -jitsys is kept for the release's"),
        (PULSAR + 'flags = "-chan 1"', "pulsar[1].flags: -chan is kept for the release's"),
        (f"min_snr = {'9' * 400}\n{PULSAR}", "min_snr: must be a number"),
        (f"min_snr = {'9' * 5000}\n{PULSAR}", "is not valid TOML"),
        (f"jobs = {'[' * 5000}\n{PULSAR}", "nested too deeply"),
        (PULSAR + '[receiver.L]\njobs = "fly"', "receiver.L.jobs: "),
        (PULSAR + '[pulsar.receiver.L]\ntemplate = "b.std"', "pulsar[1].receiver.L.template: "),
        (PULSAR + '[receiver.L]\npar = "a.par"', "receiver.L.par is not a key"),
        (PULSAR + 'receiver = "L"', "as in [pulsar.receiver.NAME]"),
    ],
)
def test_a_mistake_is_named_with_its_key(command, write, tmp_path, text, message):
    run = command("release", write(text), "-o", tmp_path / "out")
    assert (run.status, run.out) == (2, "")
    assert "release.toml: " in run.err
    assert message in run.err
    assert not (tmp_path / "out").exists()


def test_the_narrowest_setting_holds_and_flags_add_up(write):
    text = 'min_snr = 5\nflags = "-pta A -f all"\n[receiver.L]\nmin_snr = 6\nwideband = true\n'
    text += PULSAR + 'min_snr = 7\n[pulsar.receiver.L_1400]\ntemplate = "a.std"\nflags = "-f L"\n'
    first, second = read_release_file(write(text + PULSAR + 'name = "other"'))
    assert first.settings("L", "L_1400") == Settings("a.std", "", "-pta A -f L", 7, False, True)
    assert first.settings("S", "S_3000") == Settings("", "", "-pta A -f all", 7)
    assert (second.settings("L").min_snr, second.settings("S").min_snr) == (6, 5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_is_read_however_it_was_saved(write, encoding, end):
    (entry,) = read_release_file(write(f"# Nançay\n{PULSAR}".replace("\n", end), encoding))
    assert (entry.name, entry.patterns) == ("J0437-4715", ("*.ar",))
