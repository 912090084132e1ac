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
