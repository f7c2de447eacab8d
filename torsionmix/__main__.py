"""``python -m torsionmix``."""

import sys

from torsionmix.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
