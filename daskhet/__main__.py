"""`python -m daskhet` is the `daskhet` command."""

from daskhet._cli.main import run

if __name__ == "__main__":
    run()
