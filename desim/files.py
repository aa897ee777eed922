"""Writing results to files, whole or not at all."""

import json
import math
import os
import secrets
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

FilePath: TypeAlias = str | os.PathLike[str]

JSON_FORMAT = 1


def write_atomically(path: FilePath, content: str | bytes) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file as it was."""
    data = content.encode() if isinstance(content, str) else content
    if Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir()):
        Path(path).write_bytes(data)  # a pipe or a device, which must not be replaced
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def to_json(kind: str, content: Mapping[str, Any], path: FilePath | None = None) -> str:
    """Strict JSON with a format version, also written to `path` if there is one."""
    text = json.dumps({"format": JSON_FORMAT, "kind": kind, **_jsonable(content)}, indent=1)
    if path is not None:
        write_atomically(path, text + "\n")
    return text


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if is_dataclass(value):
        return {field.name: _jsonable(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else repr(value)
