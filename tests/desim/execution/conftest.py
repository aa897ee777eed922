import importlib
import sys
import textwrap

import pytest


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Saves a user's module and loads it afresh, as a new process would, unless told otherwise."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def save(name, source, load=True):
        file = tmp_path / f"{name.replace('.', '/')}.py"
        file.parent.mkdir(exist_ok=True)
        file.write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        names.update([name, name.partition(".")[0]])
        if load:
            sys.modules.pop(name, None)
            return importlib.import_module(name)
        return None

    yield save
    for name in names:
        sys.modules.pop(name, None)
