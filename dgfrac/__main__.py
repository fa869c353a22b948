"""`python -m dgfrac`, the same as the `dgfrac` command."""

import sys

from dgfrac.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
