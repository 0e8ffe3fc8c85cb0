"""Shared test set-up."""

import os

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_sessionfinish(session):
    """With OTSYNTH_NO_SKIPS set, as in CI, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("OTSYNTH_NO_SKIPS") and reporter.stats.get("skipped"):
        reporter.write_line("\nOTSYNTH_NO_SKIPS is set, so the skipped tests count as failures.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
