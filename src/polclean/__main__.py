import sys

from polclean.cli import main

if __name__ == "__main__":
    sys.exit(main())
