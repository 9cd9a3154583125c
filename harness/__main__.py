"""`python -m sweeprig.harness` is the command `sweeprig`."""

from .cli import main

raise SystemExit(main())
