"""The same as ``ftnwaft evaluate``. Try --help."""

from ftnwaft.cli import run

if __name__ == "__main__":
    run("evaluate")
