"""Run the peers on the suite, and store their gaps for against_peers.py.

It takes hours, so it runs only what suite/peer_gaps.csv lacks. Delete the rows of a problem or a
peer that has changed.
"""

import csv
from concurrent.futures import as_completed
from pathlib import Path

import suite
from loky import get_reusable_executor
from suite.peers import NEED_ORDER, PEERS, gaps

STORE = Path(__file__).parent / "suite" / "peer_gaps.csv"


def stored_gaps() -> dict[tuple[str, str], list[float]]:
    rows = csv.reader(STORE.read_text().splitlines()[1:])
    return {(name, peer): list(map(float, gaps)) for name, peer, *gaps in rows}


def main() -> None:
    pool, known = get_reusable_executor(2, env={"OMP_NUM_THREADS": "1"}), stored_gaps()
    running = {
        pool.submit(gaps, family, place, peer): (case.name, peer)
        for peer in PEERS
        for family in suite.FAMILIES
        for place, case in enumerate(suite.family(family))
        if (case.name, peer) not in known and not (peer in NEED_ORDER and "c" in case.kinds)
    }
    for future in as_completed(running):
        print(*running[future], future.exception() or "", flush=True)
        if not future.exception():
            with STORE.open("a") as file:
                print(*running[future], *(f"{g:.4f}" for g in future.result()), sep=",", file=file)


if __name__ == "__main__":
    main()
