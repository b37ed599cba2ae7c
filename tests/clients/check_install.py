"""Both installs give a binary that runs the main job from another folder.

They compile, so they have a stage of their own: `scripts/test install`. With the dev profile, they reuse
the dependencies that the other stages have built.
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from kit.newcomer import Terminal, environment, printed_commands, run_main_job
from kit.server import CHECKOUT

pytestmark = pytest.mark.timeout(1800)
TARGET = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target")


@pytest.fixture
def dependencies_only():
    """A target folder without Belfry's own crates. Cargo would take the checkout's for those of the commit."""
    TARGET.mkdir(exist_ok=True)
    own = shutil.ignore_patterns("belfry*", "libbelfry*", "blackbox*")
    with tempfile.TemporaryDirectory(dir=TARGET) as folder:
        for part, copy in ((".fingerprint", shutil.copy2), ("build", shutil.copy2), ("deps", os.link)):
            if (TARGET / "debug" / part).exists():
                shutil.copytree(TARGET / "debug" / part, Path(folder, "debug", part), ignore=own, copy_function=copy)
        yield folder


def run(*command, cwd, target=TARGET):
    env = os.environ | {"CARGO_TARGET_DIR": str(target)}
    return subprocess.run(command, cwd=cwd, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def try_out(binaries, tmp_path):
    elsewhere, env = tmp_path / "elsewhere", environment(binaries)
    elsewhere.mkdir()
    with Terminal("belfry serve --dev", elsewhere, env) as server:
        run_main_job(server, printed_commands(server), elsewhere, env)


def test_the_release_archive(tmp_path):
    archive = Path(run(CHECKOUT / "scripts/release", "--profile", "dev", "out", cwd=tmp_path))
    run("sha256sum", "--check", f"{archive.name}.sha256", cwd=archive.parent)
    run("tar", "-xzf", archive, cwd=tmp_path)
    unpacked = tmp_path / archive.name.removesuffix(".tar.gz")
    for name in ("LICENSE-MIT", "docs/operations/install.md", "deploy/belfry.service", "completions/belfry.bash"):
        assert (unpacked / name).stat().st_size > 0
    for page in unpacked.rglob("*.md"):
        for link in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name} links to {link}, which the archive lacks"
    try_out(unpacked, tmp_path)


def test_cargo_install_from_git(tmp_path, dependencies_only):
    """This builds the last commit, so it also shows a file that was never added."""
    source = ["--git", CHECKOUT.as_uri(), "--rev", run("git", "rev-parse", "HEAD", cwd=CHECKOUT)]
    install = ["cargo", "install", "--locked", *source, "--debug", "--root", "installed"]
    run(*install, cwd=tmp_path, target=dependencies_only)
    try_out(tmp_path / "installed/bin", tmp_path)
