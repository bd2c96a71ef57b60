"""opfd installed outside the checkout. `make bench ARGS=install` adds fresh dependencies and a compile."""

import shutil

import pytest

import installs
from release import outside


def demo_compiles(install):
    process = install.demo()
    assert process.returncode == 0, process.stderr
    assert "Traceback" not in process.stderr
    return installs.says_compiling(process)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_demo_runs_from_a_read_only_wheel_and_from_a_git_url_with_the_users_kernels(
    tmp_path,
):
    venv, home = tmp_path / "venv", tmp_path / "home"
    sources = installs.copy_sources(tmp_path)
    from_wheel = installs.Install(venv, installs.wheel(sources), home, borrow=True)
    from_wheel.make_read_only()
    files = from_wheel.files()
    where = from_wheel.run("python", "-c", "import opfcore, opfd; print(opfcore.__file__, opfd.__file__)")
    assert where.stdout.count(str(from_wheel.site)) == 2

    from_wheel.borrow_kernels()
    assert not demo_compiles(from_wheel)
    # Permissions do not stop root, so see that nothing was written.
    assert from_wheel.files() == files

    # At the same path, the second install finds the same kernels.
    venv.rename(tmp_path / "set aside")
    from_git = installs.Install(venv, installs.git_url(sources), home, borrow=True)
    assert from_git.files() == files
    assert not demo_compiles(from_git)


def test_a_start_with_an_empty_cache_says_that_it_compiles(tmp_path, monkeypatch):
    monkeypatch.setenv("OPFD_CACHE_DIR", str(tmp_path))
    with outside.started("solve", "demo") as process:
        assert "compiling" in process.stdout.readline().lower()
