import errno

import pytest

from pkjax._files import atomic_write


def test_the_file_changes_only_when_the_block_ends(tmp_path):
    path = tmp_path / ("long" * 60)
    path.write_text("old")
    path.chmod(0o640)
    with atomic_write(path) as draft:
        draft.write_text("new")
        assert path.read_text() == "old"
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, error):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(type(error)), atomic_write(path) as draft:
        draft.write_text("half")
        raise error
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to("result")
    with atomic_write(tmp_path / "link") as draft:
        draft.write_text("new")
    assert (tmp_path / "result").read_text() == "new"


def test_a_missing_folder_is_reported_under_the_users_name(tmp_path):
    with (
        pytest.raises(FileNotFoundError, match=r"absent.result"),
        atomic_write(tmp_path / "absent/result"),
    ):
        pass


def test_a_full_disk_is_reported_with_the_path(tmp_path):
    with pytest.raises(OSError, match="No space") as failed, atomic_write(tmp_path / "fit.nc"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert failed.value.filename == str(tmp_path / "fit.nc") and not [*tmp_path.iterdir()]


def test_drafts_of_a_killed_writer_go_and_those_of_a_living_one_stay(tmp_path):
    for name in (".a.csv.0123abcd.tmp", "..a.csv.0123abcd.tmp.89abcdef.tmp", ".a.csv.mine.tmp"):
        (tmp_path / name).write_text("data")
    with atomic_write(tmp_path / "a.csv") as living:
        living.write_text("last")
        with atomic_write(tmp_path / "a.csv"):
            assert living.exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".a.csv.mine.tmp", "a.csv"]
    assert (tmp_path / "a.csv").read_text() == "last"
