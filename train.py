"""The same as ``ftnwaft train``. Try --help."""

from ftnwaft.cli import run

if __name__ == "__main__":
    run("train")
