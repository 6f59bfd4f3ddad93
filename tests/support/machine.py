"""What tests need from the machine that they run on."""

import os
import socket
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def in_ci():
    return os.environ.get("CI", "").lower() == "true"


def clean_environment(extra=None):
    """For a subprocess, without the developer's own settings for the service."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ACTIVITY_")}
    return inherited | (extra or {})
