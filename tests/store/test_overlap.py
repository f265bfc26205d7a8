"""Steps on the disk that overlap do all that they would do in turn, and no more."""

import dask
import pytest

from obikmer_dask.store.overlap import overlapped, thin_out


@pytest.mark.parametrize("threads", [1, 2])
def test_every_step_is_taken_and_a_failure_is_raised(tmp_path, threads):
    paths = [tmp_path / str(n) for n in range(30)]
    with dask.config.set(num_workers=threads):
        overlapped(lambda path: path.mkdir(), paths)
        assert set(tmp_path.iterdir()) == set(paths)
        with pytest.raises(FileNotFoundError, match="missing"):
            overlapped(lambda path: path.rmdir(), [*paths, tmp_path / "missing"])


def test_thinning_out_follows_no_link(tmp_path):
    kept, folder = tmp_path / "kept" / "inner" / "file", tmp_path / "folder"
    for path in [kept, *(folder / "index" / f"part_{n}" / "file" for n in range(20))]:
        path.parent.mkdir(parents=True)
        path.touch()
    for link in (tmp_path / "link", folder / "link", folder / "index" / "link"):
        link.symlink_to(tmp_path / "kept")
    thin_out(tmp_path / "link")
    thin_out(folder)
    assert list(folder.rglob("*")) == [folder / "index"]
    assert kept.exists()
