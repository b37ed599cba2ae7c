"""Both installs give a binary that runs the main job from another folder.

They compile, and they replace target/debug/belfry, so they have a stage of their own: `scripts/test install`.
The dev profile and the checkout's target folder spare them the dependencies.
"""

import os
import subprocess
from pathlib import Path

import pytest
from kit.newcomer import Terminal, environment, printed_commands, run_main_job
from kit.server import CHECKOUT

pytestmark = pytest.mark.timeout(1800)
TARGET = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target")


def run(*command, cwd):
    env = os.environ | {"CARGO_TARGET_DIR": str(TARGET)}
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
    for name in ("LICENSE-MIT", "docs/install.md", "deploy/belfry.service", "completions/belfry.bash"):
        assert (unpacked / name).stat().st_size > 0
    try_out(unpacked, tmp_path)


def test_cargo_install_from_git(tmp_path):
    """This builds the last commit, so it also shows a file that was never added."""
    source = ["--git", CHECKOUT.as_uri(), "--rev", run("git", "rev-parse", "HEAD", cwd=CHECKOUT)]
    run("cargo", "install", "--locked", *source, "--debug", "--root", "installed", "belfry", cwd=tmp_path)
    try_out(tmp_path / "installed/bin", tmp_path)
