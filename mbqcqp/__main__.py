"""``python -m mbqcqp`` is the command."""

import sys

from mbqcqp.cli import main

if __name__ == "__main__":
    sys.exit(main())
