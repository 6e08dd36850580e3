"""`python -m bpbench`."""

from bpbench.cli.main import main

if __name__ == "__main__":
    main()
