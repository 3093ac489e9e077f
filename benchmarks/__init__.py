import os

os.environ.setdefault("GOMP_SPINCOUNT", "10000")  # as the command line does, before torch loads
