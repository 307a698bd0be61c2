"""The command on folders and long files, and on those of SPSS and SAS."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from source_tables import pieces, table, write_parquet
from support import assert_close

import robust_xp as rxp
from robust_xp._command import fit_file, main

pyreadstat = pytest.importorskip("pyreadstat")


@pytest.fixture
def record(capsys):
    def run(*arguments):
        status = main(["fit", *map(str, arguments), "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out) | {"notes": err}

    return run


def test_a_folder_a_glob_and_a_list_of_files(tmp_path, record):
    data = table()
    write_parquet(tmp_path, pieces(data.assign(gappy=data.gappy.fillna(-999)), 3))
    expected = rxp.fit("y ~ gappy + region", data, groups="firm")
    for files in ([tmp_path], [tmp_path / "*.parquet"], sorted(tmp_path.iterdir())):
        options = "--groups", "FIRM", "--na=-999", "--no-rows", "--spool", tmp_path
        found = record(*files, "Y ~ gappy + region", *options)
        assert_close(np.array(found["stderr"]), expected.stderr, 1e-6)
        assert found["n_dropped"] == expected.n_dropped


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    "options",
    [
        ["--labels", "id", "--weights", "w"],
        ["--bootstrap", "3", "--strata", "size"],
        [
            "--bootstrap",
            "3",
            "--bootstrap-method",
            "fast",
            "--bootstrap-scheme",
            "cluster",
            "--groups",
            "firm",
        ],
        ["--by", "size"],
    ],
    ids=lambda options: options[-2],
)
def test_a_long_file_gives_what_it_would_if_read_whole(
    tmp_path, record, monkeypatch, suffix, options
):
    data, path = table()[["id", "y", "a", "day", "size", "firm", "w"]], tmp_path / f"long.{suffix}"
    getattr(data, f"to_{suffix}")(path, index=False)
    formula = "y ~ a + size + I(day > '1 Mar 2021')" if "--by" not in options else "y ~ a"
    expected = record(path, formula, *options)
    monkeypatch.setattr(fit_file, "_STREAMED_FROM_BYTES", 0)
    monkeypatch.setattr(fit_file, "read_table", None)
    found = record(path, formula, *options)
    assert found.keys() == expected.keys()
    assert all(found[key] == expected[key] for key in ("names", "rows", "outliers"))
    assert_close(np.array(found["coef"]), np.array(expected["coef"]), 1e-6)
    if "bootstrap" in found:
        assert_close(*(np.array(own["bootstrap"]["stderr"]) for own in (found, expected)), 1e-4)


def survey():
    data = table(400)[["y", "a", "count", "firm"]].astype(float)
    data["a"] = data.a.mask(data.index % 20 == 0, -99.0).mask(data.index % 20 == 1, -97.0)
    data["count"] = data["count"].mask(data.index % 20 == 2, 9.0)
    return data.assign(word=np.where(data.index % 20 == 3, "", np.where(data.firm < 99, "u", "v")))


ANSWERS = {1.0: "never", 2.0: "rarely", 3.0: "often", 4.0: "always"}


@pytest.mark.parametrize("name", ["survey.sav", "survey.zsav", "survey.sav.gz"])
def test_spss_labels_are_levels_and_its_missing_codes_are_missing(tmp_path, record, name):
    data, path = survey(), tmp_path / name
    pyreadstat.write_sav(
        data,
        str(path),
        compress=name.endswith("zsav"),
        missing_ranges={"a": [{"lo": -99, "hi": -90}], "count": [9]},
        variable_value_labels={"count": ANSWERS | {9.0: "refused"}, "firm": {0.0: "none"}},
    )
    if name.endswith("gz"):
        path.write_bytes(gzip.compress(path.read_bytes()))
    clean = data.replace([-99.0, -97.0, ""], np.nan).replace({"count": {9.0: np.nan}})
    found = record(path, "y ~ a + count + firm + word")
    assert found["names"][2:5] == [f"count[T.{own}]" for own in ("rarely", "often", "always")]
    assert_close(np.array(found["coef"]), rxp.fit("y ~ a + C(count) + firm + word", clean).coef)
    assert found["n_dropped"] == 80 and "'-99.0 to -90.0' in 'a' as missing" in found["notes"]
    with pytest.warns(UserWarning, match="9.0 in 'count' as missing"):
        assert_close(rxp.fit("y ~ log(count)", path).coef, rxp.fit("y ~ log(count)", clean).coef)


@pytest.mark.parametrize("suffix", ["xpt", "por"])
def test_transport_files(tmp_path, record, suffix):
    data = table(400)[["y", "gappy"]]
    write = pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_por
    write(data.rename(columns=str.upper), str(path := tmp_path / f"survey.{suffix}"))
    found, expected = record(path, "y ~ gappy"), rxp.fit("y ~ gappy", data)
    assert_close(np.array(found["coef"]), expected.coef, 1e-6)
    assert found["n_dropped"] == expected.n_dropped > 0


def test_sas_formats_get_their_labels_from_a_catalogue(tmp_path, record, monkeypatch):
    """No free library writes a catalogue, so what pyreadstat reads of one is put in its place."""
    data = survey()[["y", "count"]].query("count < 9")
    pyreadstat.write_xport(data, str(tmp_path / "a.xpt"), variable_format={"count": "OFTEN8."})
    assert record(tmp_path / "a.xpt", "y ~ count")["names"] == ["const", "count"]
    (tmp_path / "formats.sas7bcat").touch()
    catalogue = pyreadstat.metadata_container()
    catalogue.value_labels = {"OFTEN": ANSWERS}
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (pd.DataFrame(), catalogue))
    assert record(tmp_path / "a.xpt", "y ~ count")["names"][-1] == "count[T.always]"


def test_a_damaged_file_is_one_line(tmp_path, capsys):
    (tmp_path / "cut.sav").write_bytes(b"$FL2" + bytes(50))
    assert main(["fit", str(tmp_path / "cut.sav"), "y ~ a"]) == 1
    assert "cannot be read as an SPSS file" in capsys.readouterr().err
