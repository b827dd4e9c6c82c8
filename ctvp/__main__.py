"""Entry point of `python -m ctvp`, which is equivalent to the `ctvp` command."""

from ctvp.cli import main

if __name__ == "__main__":
    main()
