"""opfd installed outside the checkout. `make bench ARGS=install` does so with fresh dependencies too."""

import shutil

import pytest

import installs


def demo_compiles(install):
    process = install.demo()
    assert process.returncode == 0, process.stderr
    assert "Traceback" not in process.stderr
    return installs.says_compiling(process)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_demo_runs_from_a_read_only_wheel_and_from_a_git_url_and_compiles_only_at_first(tmp_path):
    venv, home = tmp_path / "venv", tmp_path / "home"
    sources = installs.copy_sources(tmp_path)
    from_wheel = installs.Install(venv, installs.wheel(sources), home, borrow=True)
    from_wheel.make_read_only()
    files = from_wheel.files()
    where = from_wheel.run("python", "-c", "import opfcore, opfd; print(opfcore.__file__, opfd.__file__)")
    assert where.stdout.count(str(from_wheel.site)) == 2

    assert demo_compiles(from_wheel)
    assert not demo_compiles(from_wheel)
    # Permissions do not stop root, so see that nothing was written.
    assert from_wheel.files() == files

    # At the same path, the second install finds the kernels of the first, which saves a compile.
    venv.rename(tmp_path / "set aside")
    from_git = installs.Install(venv, installs.git_url(sources), home, borrow=True)
    assert from_git.files() == files
    demo_compiles(from_git)
