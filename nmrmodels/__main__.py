"""``python -m nmrmodels`` is the ``nmrmodels`` command."""

import sys

from nmrmodels.cli import main

if __name__ == "__main__":
    sys.exit(main())
