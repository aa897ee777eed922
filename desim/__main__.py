"""`python -m desim`."""

import os
import sys

from desim.app.cli import main

if __name__ == "__main__":
    # As with the `desim` command, a models.py in the working folder must not hide ours.
    if sys.path[0] == os.getcwd():
        sys.path.append(sys.path.pop(0))
    main()
