import importlib
import sys

import pytest

from activity_service.ledger.ledger import Ledger
from activity_service.moved import MOVED


@pytest.mark.parametrize("path", MOVED)
def test_released_path_imports_with_a_warning(path, monkeypatch):
    monkeypatch.delitem(sys.modules, f"activity_service.{path}", raising=False)
    with pytest.warns(DeprecationWarning, match=f"activity_service.{path} has moved to activity_service"):
        module = importlib.import_module(f"activity_service.{path}")
    assert [name for name in vars(module) if not name.startswith("_")]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_released_path_gives_the_same_objects():
    from activity_service.cli.changing import cancel, retry

    from activity_service.journal import ledger

    assert (ledger.Ledger, cancel.name, retry.name) == (Ledger, "cancel", "retry")
