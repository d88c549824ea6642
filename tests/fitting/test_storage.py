import datetime
import shutil

import h5py
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, posix, quick, run_python

import svjax
from svjax.fitting.encoding import decode_index, encode_index


def test_a_loaded_fit_does_all_that_a_fresh_one_does(returns, tmp_path):
    named = returns.set_axis(["a/b", 7, "日本 $x$"], axis=1).tz_localize("Europe/Berlin")
    for fit in (quick(named), quick(returns["USD"].to_numpy(), thin_latent=0)):
        fit.save(tmp_path / "fit.nc")
        loaded = svjax.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit) and loaded.model == fit.model
        for part in ("posterior", "latent", "sample_stats"):
            xr.testing.assert_identical(getattr(loaded, part), getattr(fit, part))
        pd.testing.assert_frame_equal(loaded.volatility(), fit.volatility())
        xr.testing.assert_identical(loaded.predict(2).y, fit.predict(2).y)
        longer = [svjax.extend(each, 10, progress=False).posterior for each in (loaded, fit)]
        xr.testing.assert_identical(*longer)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=3, freq="M", name="month"),
        pd.bdate_range("2020-01-01", periods=9, tz="UTC"),
        pd.to_timedelta([1, 5], unit="s"),
        pd.Index([datetime.date(2020, 1, 1), datetime.date(2020, 1, 3)]),
        pd.Index(["a", "b"]),
        pd.Index([1.5, 2.5]),
        pd.RangeIndex(3, 9, 2),
    ],
)
def test_indexes_survive_saving(index):
    pd.testing.assert_index_equal(decode_index(encode_index(index)), index, exact=True)


def test_bad_files_are_explained(tmp_path):
    good, path = ROOT / "tests/fixtures/format-1.nc", tmp_path / "bad.nc"
    path.write_bytes(good.read_bytes()[:9000])
    with pytest.raises(ValueError, match="truncated"):
        svjax.load(path)
    number = svjax.load(good).run.parameters["mu"].tobytes()[:8]
    path.write_bytes(good.read_bytes().replace(number, bytes(8)))
    with pytest.raises(ValueError, match="damaged"):
        svjax.load(path)
    path.write_text("date,price")
    with pytest.raises(ValueError, match="not a saved svjax fit"):
        svjax.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a saved svjax fit"):
        svjax.load(path)
    shutil.copy(good, path)
    with h5py.File(path, "r+") as file:
        file.attrs["svjax_format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade svjax"):
        svjax.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def break_off(tree, file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", break_off)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
def test_a_full_disk_is_an_ordinary_error_wherever_it_strikes(tmp_path):
    code = f"""
import errno, os, resource, svjax
fit = svjax.load({str(ROOT / "tests/fixtures/format-1-panel.nc")!r})
fit.save("whole.nc")
size, (_, most) = os.path.getsize("whole.nc"), resource.getrlimit(resource.RLIMIT_FSIZE)
for limit in (0, 5000, size // 2, size - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
    try:
        fit.save("cut.nc")
        raise SystemExit("no error")
    except OSError as error:
        assert (error.errno, error.filename) == (errno.EFBIG, "cut.nc"), error
resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))
fit.save("elsewhere.nc")
assert svjax.load("elsewhere.nc").posterior.equals(fit.posterior)
"""
    result = run_python("-c", code, cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert {path.name for path in tmp_path.iterdir()} == {"whole.nc", "elsewhere.nc"}


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444])
def test_saving_over_a_file_keeps_its_mode(fit, tmp_path, mode):
    (path := tmp_path / "fit.nc").touch()
    path.chmod(mode)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == mode and path.stat().st_size


@posix
def test_a_file_that_another_program_has_locked_opens(fit, tmp_path):
    import fcntl

    fit.save(path := tmp_path / "fit.nc")
    with open(path, "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert svjax.load(path).posterior.equals(fit.posterior)
