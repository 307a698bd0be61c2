"""`python -m robust_xp` is the command `robust-xp`."""

import sys

from robust_xp._command import main

if __name__ == "__main__":
    sys.exit(main())
