"""A journal keeps every finished replication in an SQLite file.

Runs are deterministic, so resuming is simply running again: whatever the journal holds is read
instead of simulated. The format is described in docs/reference/formats.md.
"""

import hashlib
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from desim.errors import InputError, JournalError
from desim.execution.encoding import decode, encode
from desim.execution.fingerprint import describe
from desim.execution.jobs import Job, Outcome
from desim.files import FilePath

FORMAT = 1
_APPLICATION = int.from_bytes(b"dsim")
_SCHEMA = (
    "CREATE TABLE identity (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE calls (job BLOB NOT NULL UNIQUE, outcome BLOB NOT NULL, crc INTEGER NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)
_INSERT = "INSERT OR REPLACE INTO calls VALUES (?, ?, ?)"


class Journal:
    """An open journal, which no other process can use until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path, self.seed = path, 0
        with self._explained():
            self._db = sqlite3.connect(path, isolation_level=None, timeout=1)

    def begin(self, identity: Mapping[str, str], seed: int, seed_given: bool) -> None:
        """Set up a new journal, or check that an old one belongs to this work."""
        with self._explained():
            self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
            if not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                _create(self._db, {**identity, "seed": str(seed)})
            self._check_format()
            stored = dict(self._db.execute("SELECT name, value FROM identity"))
            if self._db.execute("PRAGMA quick_check").fetchone()[0] != "ok" or "seed" not in stored:
                raise sqlite3.DatabaseError("its structure is broken")
            self._check_identity(
                stored, {**identity, "seed": str(seed) if seed_given else stored["seed"]}
            )
            self.seed = int(stored["seed"])
            # A write-ahead log makes a commit per replication cheap, and survives a kill.
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._db.executescript("BEGIN EXCLUSIVE; COMMIT")

    def find(self, jobs: Sequence[Job]) -> dict[int, Outcome]:
        """The outcomes that the journal holds, by position in `jobs`."""
        found = {}
        with self._explained():
            for index, key in enumerate(map(_key, jobs)):
                row = self._db.execute("SELECT * FROM calls WHERE job = ?", [key]).fetchone()
                if row is not None:
                    if not _is_intact(row):
                        raise sqlite3.DatabaseError("a replication fails its checksum")
                    found[index] = decode(row[1])
        return found

    def keep(self, job: Job, outcome: Outcome) -> None:
        key, encoded = _key(job), encode(outcome)
        with self._explained():
            self._db.execute(_INSERT, (key, encoded, zlib.crc32(key + encoded)))

    def close(self) -> None:
        self._db.close()

    def _check_format(self) -> None:
        if self._db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise InputError(f"{self.path} is a database, but not a journal. Name another file.")
        version = self._db.execute("PRAGMA user_version").fetchone()[0]
        if version != FORMAT:
            raise InputError(
                f"The journal {self.path} has format {version}, but this desim reads format "
                f"{FORMAT}. Upgrade desim."
            )

    def _check_identity(self, stored: Mapping[str, str], wanted: Mapping[str, str]) -> None:
        differences = []
        for name in {**wanted, **stored}:
            then, now = stored.get(name, "not set"), wanted.get(name, "not set")
            if then != now:
                too_long = "#" in then + now or len(then + now) > 300
                change = "" if too_long else f" ({then} then, {now} now)"
                differences.append(f"the {name}{change}")
        if differences:
            raise InputError(
                f"The journal {self.path} belongs to another run. What differs: "
                f"{'; '.join(differences[:4])}. Undo the change, or name a new journal."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorname", "")
            if code.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise JournalError(f"The journal {self.path} is in use by another run.") from None
            if code.startswith("SQLITE_CANTOPEN"):
                raise InputError(
                    f"The journal {self.path} cannot be opened. Check that its folder exists and "
                    "can be written."
                ) from None
            if code.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY")):
                raise JournalError(
                    f"The journal {self.path} cannot be written ({error}): is the disk full, or "
                    "read-only? All that it held is safe. Make room, and the same call resumes."
                ) from None
            self._db.close()
            raise JournalError(
                f"{self.path} is a damaged journal, or not a journal ({error}). "
                f"It was left as it is. {_rescue(self.path)}"
            ) from None


def open_journal(
    path: FilePath, identity: Mapping[str, str], seed: int, *, seed_given: bool
) -> Journal:
    journal = Journal(Path(path))
    try:
        journal.begin(identity, seed, seed_given)
    except BaseException:
        journal.close()
        raise
    return journal


def _create(db: sqlite3.Connection, identity: Mapping[str, str]) -> None:
    db.execute("BEGIN EXCLUSIVE")
    for statement in _SCHEMA:
        db.execute(statement)
    db.executemany("INSERT INTO identity VALUES (?, ?)", identity.items())
    db.execute("COMMIT")


def _key(job: Job) -> bytes:
    text = describe([job.settings, job.replication, job.keep_cycles, job.repeat])
    return hashlib.sha256(text.encode(errors="backslashreplace")).digest()[:16]


def _is_intact(row: tuple[object, ...]) -> bool:
    key, encoded, crc = row
    return (
        isinstance(key, bytes) and isinstance(encoded, bytes) and zlib.crc32(key + encoded) == crc
    )


def _rescue(path: Path) -> str:
    """Copy what can still be read into a new journal, and say what to do next."""
    target = path.with_name(f"{path.stem}.rescued{path.suffix}")
    if target.exists():
        return f"Resume from {target}, or delete that file to have a new copy made."
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as old:
            old.execute("PRAGMA writable_schema = ON")  # lets SQLite read a file that is cut short
            identity = dict(old.execute("SELECT name, value FROM identity"))
            rows = list(filter(_is_intact, _readable_rows(old, path.stat().st_size)))
        with closing(sqlite3.connect(target, isolation_level=None)) as new:
            _create(new, identity)
            new.execute("BEGIN")
            new.executemany(_INSERT, rows)
            new.execute("COMMIT")
    except (sqlite3.Error, OSError):
        return "Nothing could be read from it. Restore a copy, or name a new journal."
    return f"Its {len(rows)} intact replications were copied to {target}. Resume from that file."


def _readable_rows(db: sqlite3.Connection, file_size: int) -> Iterator[tuple[object, ...]]:
    """Ask for each row by number, so that a broken page costs only its own rows."""
    for number in range(1, file_size // 50):
        with suppress(sqlite3.Error):
            yield from db.execute("SELECT * FROM calls WHERE rowid = ?", [number]).fetchall()
