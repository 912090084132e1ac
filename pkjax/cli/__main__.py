"""Lets `python -m pkjax.cli` stand for `pkjax`."""

from pkjax.cli import main

if __name__ == "__main__":
    main(prog_name="pkjax")
