"""``python -m switchrr``."""

from switchrr.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
