"""`python -m ohsurvey` is the `ohsurvey` command."""

import sys

from ohsurvey._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
